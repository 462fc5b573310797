//! Which plugins are live, and how often they fail.
#![expect(clippy::expect_used, reason = "registering fails only if two metrics here have one name")]

use std::sync::LazyLock;

use prometheus::{
    IntCounterVec, IntGauge, IntGaugeVec, register_int_counter_vec, register_int_gauge,
    register_int_gauge_vec,
};

use crate::compile::Code;

static INFO: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    register_int_gauge_vec!("attrium_plugin_info", "The plugins in force.", &["kind", "name", "sha256"])
        .expect("unique")
});

static FAULTS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Calls in which a plugin failed.";
    register_int_counter_vec!("attrium_plugin_faults_total", help, &["kind", "name", "cause"])
        .expect("unique")
});

static RELOADS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Changes to plugins' files, by whether they went live.";
    register_int_counter_vec!("attrium_plugin_reloads_total", help, &["kind", "result"]).expect("unique")
});

static BROKEN: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    let help = "1 while the files on disk are refused, and an earlier version is in force.";
    register_int_gauge_vec!("attrium_plugin_broken", help, &["kind"]).expect("unique")
});

static INSTANCES: LazyLock<IntGauge> = LazyLock::new(|| {
    register_int_gauge!("attrium_policy_instances", "Instances of policy plugins, idle or in use.")
        .expect("unique")
});

/// Counts an instance of a policy for as long as this lives.
pub struct CountedInstance(());

impl CountedInstance {
    pub fn new() -> Self {
        INSTANCES.inc();
        Self(())
    }
}

impl Drop for CountedInstance {
    fn drop(&mut self) {
        INSTANCES.dec();
    }
}

/// Creates a plugin's series of faults, since Prometheus sees no rise in a first sample.
pub fn expect_faults(kind: &str, name: &str) {
    for cause in ["trap", "timeout", "memory", "error"] {
        FAULTS.with_label_values(&[kind, name, cause]);
    }
}

pub fn count_fault(kind: &str, name: &str, cause: &str) {
    FAULTS.with_label_values(&[kind, name, cause]).inc();
}

/// The metrics of one kind of plugin: which are in force, and how their reloads went.
pub struct PluginMetrics {
    kind: &'static str,
    /// The label values of each plugin in force.
    listed: Vec<[String; 3]>,
}

impl PluginMetrics {
    pub fn new<'a>(kind: &'static str, plugins: impl IntoIterator<Item = &'a Code>) -> Self {
        let mut plugin_metrics = Self { kind, listed: Vec::new() };
        plugin_metrics.list(plugins);
        for result in ["loaded", "refused"] {
            RELOADS.with_label_values(&[kind, result]);
        }
        plugin_metrics
    }

    /// Counts a reload, after which these plugins are in force.
    pub fn reloaded<'a>(&mut self, plugins: impl IntoIterator<Item = &'a Code>) {
        self.list(plugins);
        RELOADS.with_label_values(&[self.kind, "loaded"]).inc();
    }

    /// Counts a reload that was refused.
    pub fn refused(&self) {
        BROKEN.with_label_values(&[self.kind]).set(1);
        RELOADS.with_label_values(&[self.kind, "refused"]).inc();
    }

    fn list<'a>(&mut self, plugins: impl IntoIterator<Item = &'a Code>) {
        let labels = |code: &Code| [self.kind.into(), code.name.clone(), code.sha256.clone()];
        let before = std::mem::replace(&mut self.listed, plugins.into_iter().map(labels).collect());
        for labels in &self.listed {
            INFO.with_label_values(labels).set(1);
        }
        for labels in before.iter().filter(|labels| !self.listed.contains(labels)) {
            INFO.remove_label_values(labels).ok();
        }
        BROKEN.with_label_values(&[self.kind]).set(0);
    }
}
