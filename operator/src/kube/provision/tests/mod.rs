//! The decisions alone. The cluster tests show that Kubernetes takes them as meant.

mod classes;
mod ending;
mod nodes;
mod running;
mod scene;
mod sources;
mod structures;
mod upkeep;
