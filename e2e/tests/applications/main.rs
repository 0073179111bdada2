//! Tests that keep to a namespace each, and so run side by side.

mod backing;
mod certificates;
mod claims;
mod commands;
mod dashboard;
mod lifecycle;
mod manifests;
mod operator;
mod policies;
mod postgres;
mod refusals;
mod setup;
mod shadows;
mod structures;
mod volumes;
