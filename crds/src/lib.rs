//! Gemel's Kubernetes API.
