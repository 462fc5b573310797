//! Whether a process runs by its attrium.toml as that is now: for the log, the metrics and `attrium status`.
#![expect(clippy::expect_used, reason = "registering fails only if two metrics have one name")]

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex};

use attrium_model::Problem;
use attrium_model::fleet::cut_cause;
use attrium_system::sync::lock;
use attrium_transport::Reporter;
use prometheus::{IntCounterVec, IntGauge, register_int_counter_vec, register_int_gauge};

use crate::config::changes::{GENERAL, InForce};
use crate::config::root::Config;
use crate::last_good::LastGood;

static RELOADS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help =
        "Changes to attrium.toml and the files that it names, by whether a part of the process took them.";
    register_int_counter_vec!("attrium_settings_reloads_total", help, &["part", "result"]).expect("unique")
});

static BROKEN: LazyLock<IntGauge> = LazyLock::new(|| {
    let help = "1 while attrium.toml or a file that it names is refused, and earlier settings are in force.";
    register_int_gauge!("attrium_settings_broken", help).expect("unique")
});

static RESTART_NEEDED: LazyLock<IntGauge> = LazyLock::new(|| {
    let help = "1 while a changed setting waits for a restart.";
    register_int_gauge!("attrium_settings_restart_needed", help).expect("unique")
});

/// Clones share it.
#[derive(Clone)]
pub struct SettingsStatus {
    state: Arc<Mutex<State>>,
    reporter: Reporter,
    last_good: LastGood,
}

#[derive(Default)]
struct State {
    parts: BTreeMap<&'static str, PartState>,
    in_force: InForce,
    /// Why the process started on its last good settings, if it did. Each part begins with this problem.
    refused_at_start: Option<String>,
    needing_restart: Vec<String>,
    has_started: bool,
}

struct PartState {
    /// The text of the settings that it runs by.
    text: Arc<str>,
    problem: Option<String>,
}

impl SettingsStatus {
    pub fn new(started: &Config, reporter: Reporter, last_good: LastGood) -> Self {
        let state = State { in_force: InForce::new(started), ..State::default() };
        Self { state: Arc::new(Mutex::new(state)), reporter, last_good }
    }

    pub fn refuse_at_start(&self, problem: &Problem) {
        tracing::error!("starting with the last good settings: {}", problem.one_line());
        lock(&self.state).refused_at_start = Some(problem.one_line());
    }

    /// Notes that the whole process has started, so its settings are good.
    pub fn finish_start(&self) {
        let mut state = lock(&self.state);
        state.has_started = true;
        self.show(&state);
    }

    /// Whether the process has yet to finish its start, and has not fallen back on its last good settings.
    pub fn is_on_trial(&self) -> bool {
        let state = lock(&self.state);
        !state.has_started && state.refused_at_start.is_none()
    }

    pub(super) fn add_part(&self, part: &'static str, config: &Config) {
        for result in ["loaded", "refused"] {
            RELOADS.with_label_values(&[part, result]);
        }
        let mut state = lock(&self.state);
        let problem = state.refused_at_start.clone();
        state.parts.insert(part, PartState { problem, ..PartState::running(config) });
        self.show(&state);
    }

    /// Takes the settings that a part now runs by, or why it has refused others.
    pub(super) fn report(&self, part: &'static str, outcome: Result<&Config, Problem>) {
        let mut state = lock(&self.state);
        match outcome {
            Ok(config) => {
                RELOADS.with_label_values(&[part, "loaded"]).inc();
                let was_settled = state.is_settled_on(&config.text);
                state.parts.insert(part, PartState::running(config));
                let State { parts, in_force, .. } = &mut *state;
                in_force
                    .take(config, |owner| owner == part || (part == GENERAL && !parts.contains_key(owner)));
                if was_settled {
                    tracing::info!(part, "read the changed files again");
                } else if state.is_settled_on(&config.text) && state.needing_restart.is_empty() {
                    tracing::info!("the changed settings are in force");
                } else if state.is_settled_on(&config.text) {
                    tracing::info!("the settings that need no restart are in force");
                }
            }
            Err(problem) => {
                let problem = Some(problem.one_line());
                if state.parts.values().all(|known| known.problem != problem) {
                    tracing::error!(
                        "the last good settings stay in force: {}",
                        problem.as_deref().unwrap_or_default()
                    );
                }
                if let Some(known) = state.parts.get_mut(part).filter(|known| known.problem != problem) {
                    RELOADS.with_label_values(&[part, "refused"]).inc();
                    known.problem = problem;
                }
            }
        }
        self.show(&state);
    }

    pub(super) fn set_needing_restart(&self, names: Vec<String>) {
        let mut state = lock(&self.state);
        if !names.is_empty() && names != state.needing_restart {
            tracing::warn!("{}", restart_message(&names));
        }
        state.needing_restart = names;
        self.show(&state);
    }

    fn show(&self, state: &State) {
        let problem = state.parts.values().find_map(|part| part.problem.clone());
        BROKEN.set(problem.is_some().into());
        RESTART_NEEDED.set((!state.needing_restart.is_empty()).into());
        let restart = (!state.needing_restart.is_empty()).then(|| restart_message(&state.needing_restart));
        if state.has_started {
            self.last_good.keep_settings(state.in_force.last_good_copy().as_deref());
        }
        let troubles =
            problem.into_iter().chain(restart).reduce(|first, second| format!("{first}; {second}"));
        self.reporter.update(|report| report.settings_problem = troubles.map(cut_cause));
    }
}

impl State {
    /// Whether every part runs by the settings with this text.
    fn is_settled_on(&self, text: &str) -> bool {
        self.parts.values().all(|part| part.problem.is_none() && *part.text == *text)
    }
}

impl PartState {
    fn running(config: &Config) -> Self {
        Self { text: config.text.clone(), problem: None }
    }
}

fn restart_message(names: &[String]) -> String {
    format!("attrium.toml has changed `{}`, which will take effect at the next start", names.join("`, `"))
}
