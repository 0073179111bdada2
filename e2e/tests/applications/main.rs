//! Tests that keep to a namespace each, and so run side by side.

mod backing;
mod certificates;
mod lifecycle;
mod postgres;
mod refusals;
mod volumes;
