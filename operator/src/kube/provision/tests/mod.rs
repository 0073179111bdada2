//! The decisions alone. The cluster tests show that Kubernetes takes them as meant.

mod ending;
mod nodes;
mod running;
mod scene;
mod structures;
