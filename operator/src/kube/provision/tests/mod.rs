//! The decisions alone. The cluster tests show that Kubernetes takes them as meant.

mod ending;
mod running;
mod scene;
