//! The Kubernetes driver.
