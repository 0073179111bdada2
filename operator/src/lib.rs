//! Gemel's decisions, and the Kubernetes and local drivers that carry them out.
