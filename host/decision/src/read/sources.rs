//! Finds the sources whose values, and whose absences, a round must not use.

use attrium_model::json::quoted;
use attrium_model::source::{NOT_WHOLE, SourceScope};
use attrium_model::{Attributes, EntityKey};

use crate::fault::{Cause, Fault};

/// The sources that are not fresh. Usually there are none.
#[derive(Default)]
pub struct StalledSources(Vec<StalledSource>);

pub struct StalledSource {
    name: Box<str>,
    is_whole: bool,
    /// `None` if it cannot be read. The source may then own anything.
    scope: Option<SourceScope>,
}

impl StalledSources {
    /// Reads the entity that lists all sources, at the time `now` by the calendar.
    pub fn among(sources: &Attributes, now: i64) -> Self {
        let stalled = sources.iter().filter(|source| !source.is_live(now)).map(|source| StalledSource {
            name: source.name.clone(),
            is_whole: source.expires != Some(NOT_WHOLE),
            scope: SourceScope::of(source).ok(),
        });
        Self(stalled.collect())
    }

    /// Stands for sources that this sidecar is not told of.
    pub fn unknown() -> Self {
        Self(vec![StalledSource { name: "?".into(), is_whole: false, scope: None }])
    }

    /// The first whose scope passes a test.
    pub fn find(&self, test: impl Fn(&SourceScope) -> bool) -> Option<&StalledSource> {
        self.0.iter().find(|source| source.scope.as_ref().is_none_or(&test))
    }
}

impl StalledSource {
    /// Says what is the matter with it.
    pub fn trouble(&self) -> String {
        let state =
            if self.is_whole { "is behind by more than its `max_lag`" } else { "has no whole snapshot" };
        format!("the source `{}` {state}", self.name)
    }

    pub fn fault(&self, owner: &EntityKey, name: &str) -> Fault {
        let cause =
            format_args!("{} of {owner} cannot be shown to be fresh: {}", quoted(name), self.trouble());
        Fault::new(Cause::Unavailable, cause)
    }
}
