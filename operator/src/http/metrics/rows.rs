//! Registering one metric for many things at once.

use crate::Key;
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;
use std::sync::atomic::AtomicU64;

/// The encoder escapes the values.
pub type Labels = Vec<(&'static str, String)>;

/// Things that each get one sample of a metric.
pub struct Rows<T>(pub Vec<(Labels, T)>);

impl<T> FromIterator<(Labels, T)> for Rows<T> {
    fn from_iter<I: IntoIterator<Item = (Labels, T)>>(rows: I) -> Self {
        Self(rows.into_iter().collect())
    }
}

impl<T> Rows<T> {
    pub fn gauge(&self, registry: &mut Registry, name: &str, help: &str, value: impl Fn(&T) -> Option<f64>) {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        for (labels, row) in &self.0 {
            value(row).map(|value| family.get_or_create(labels).set(value));
        }
        registry.register(name, help, family);
    }

    pub fn counter(&self, registry: &mut Registry, name: &str, help: &str, value: impl Fn(&T) -> u64) {
        let family = Family::<Labels, Counter>::default();
        for (labels, row) in &self.0 {
            family.get_or_create(labels).inc_by(value(row));
        }
        registry.register(name, help, family);
    }

    /// A total of time, from microseconds.
    pub fn seconds(&self, registry: &mut Registry, name: &str, help: &str, micros: impl Fn(&T) -> u64) {
        let family = Family::<Labels, Counter<f64, AtomicU64>>::default();
        for (labels, row) in &self.0 {
            family.get_or_create(labels).inc_by(micros(row) as f64 / 1e6);
        }
        registry.register(name, help, family);
    }

    /// A word, as the value of `label` in a sample that is always 1.
    pub fn word(
        &self,
        registry: &mut Registry,
        name: &str,
        help: &str,
        label: &'static str,
        word: impl Fn(&T) -> String,
    ) {
        let rows: Rows<()> = self.0.iter().map(|(labels, row)| (with(labels, label, &word(row)), ())).collect();
        rows.gauge(registry, name, help, |()| Some(1.0));
    }
}

impl<T: Copy> Rows<Option<T>> {
    /// Those that are there.
    pub fn present(&self) -> Rows<T> {
        self.0.iter().filter_map(|(labels, row)| Some((labels.clone(), (*row)?))).collect()
    }
}

pub fn flag(holds: bool) -> Option<f64> {
    Some(holds.into())
}

pub fn labels(kind: &'static str, Key { namespace, name }: Key) -> Labels {
    vec![("namespace", namespace), (kind, name)]
}

pub fn with(labels: &Labels, name: &'static str, value: &str) -> Labels {
    [labels.clone(), vec![(name, value.into())]].concat()
}
