//! The records of several logs that pass a filter, merged by time, and checked as they are read.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::rc::Rc;

use attrium_archive::{Folder, Walk};
use attrium_model::Problem;
use jiff::Timestamp;
use serde::Deserialize;

use crate::open_files;
use crate::words::plural;

/// What a record must have. Each part that is `None` lets every record through.
pub struct Filter {
    pub kind: Option<String>,
    /// The subject or the resource, written as `TYPE/ID` or as `ID`. Records about that entity match too.
    pub subject: Option<String>,
    pub resource: Option<String>,
    pub action: Option<String>,
    pub permit: Option<bool>,
    pub request_id: Option<String>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

/// As much of a record as a filter needs.
#[derive(Deserialize)]
struct Outline<'a> {
    seq: u64,
    time: &'a str,
    kind: &'a str,
    decision: Option<bool>,
    #[serde(borrow)]
    request_id: Option<Cow<'a, str>>,
    #[serde(borrow)]
    request: Option<LoggedRequest<'a>>,
    #[serde(borrow)]
    entity: Option<Named<'a>>,
}

#[derive(Deserialize)]
struct LoggedRequest<'a> {
    #[serde(borrow)]
    subject: Named<'a>,
    #[serde(borrow)]
    resource: Named<'a>,
    #[serde(borrow)]
    action: Action<'a>,
}

#[derive(Deserialize)]
struct Named<'a> {
    #[serde(borrow)]
    r#type: Cow<'a, str>,
    #[serde(borrow)]
    id: Cow<'a, str>,
}

#[derive(Deserialize)]
struct Action<'a> {
    #[serde(borrow)]
    name: Cow<'a, str>,
}

impl Named<'_> {
    /// Whether `written` names this entity: by its id, as `TYPE/ID` or `TYPE:ID`, or as Cedar writes it.
    fn is(&self, written: &str) -> bool {
        let id = |rest: &str| {
            rest.strip_prefix("::\"")
                .and_then(|rest| rest.strip_suffix('"'))
                .or(rest.strip_prefix(['/', ':']))
                == Some(&self.id)
        };
        written == self.id || written.strip_prefix(&*self.r#type).is_some_and(id)
    }
}

impl Filter {
    fn passes(&self, record: &Outline, time: Timestamp) -> bool {
        let request = record.request.as_ref();
        let entity = record.entity.as_ref();
        let names = |wanted: &Option<String>, party: Option<&Named>| {
            wanted.as_ref().is_none_or(|wanted| party.or(entity).is_some_and(|party| party.is(wanted)))
        };
        self.kind.as_ref().is_none_or(|kind| kind == record.kind)
            && names(&self.subject, request.map(|request| &request.subject))
            && names(&self.resource, request.map(|request| &request.resource))
            && self
                .action
                .as_ref()
                .is_none_or(|wanted| request.is_some_and(|request| request.action.name == *wanted))
            && self.permit.is_none_or(|wanted| record.decision == Some(wanted))
            && self.request_id.as_ref().is_none_or(|wanted| record.request_id.as_deref() == Some(wanted))
            && self.since.is_none_or(|since| since <= time)
            && self.until.is_none_or(|until| time < until)
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Record {
    time: Timestamp,
    pub log: Rc<str>,
    pub seq: u64,
    pub line: String,
    walk: usize,
}

pub struct Records {
    walks: Vec<(Rc<str>, Walk)>,
    filter: Filter,
    /// Each log's next match.
    next: BinaryHeap<Reverse<Record>>,
    /// The number of the last record given from each log. A log may be here twice: as itself, and in an archive.
    given: HashMap<Rc<str>, u64>,
    /// How many records of gaps were passed, in the time asked for.
    gaps: u64,
    problems: Vec<Problem>,
}

impl Records {
    pub fn open(logs: &[Folder], filter: Filter) -> Self {
        open_files::raise_limit();
        let mut records = Self {
            walks: Vec::new(),
            filter,
            next: BinaryHeap::new(),
            given: HashMap::new(),
            gaps: 0,
            problems: Vec::new(),
        };
        for log in logs {
            match Walk::open(log) {
                Ok(walk) => records.walks.push((walk.key.name().into(), walk)),
                Err(problem) => records.problems.push(problem),
            }
        }
        for at in 0..records.walks.len() {
            records.advance(at);
        }
        records
    }

    /// Finds one log's next match. After a fault that log gives no more, and the others go on.
    fn advance(&mut self, at: usize) {
        let Some((log, walk)) = self.walks.get_mut(at) else { return };
        loop {
            let line = match walk.record() {
                Ok(Some(line)) => line,
                Ok(None) => return,
                Err(problem) => return self.problems.push(problem),
            };
            let read = str::from_utf8(line)
                .ok()
                .and_then(|line| Some((line, serde_json::from_str::<Outline>(line).ok()?)));
            let Some((time, (line, outline))) =
                read.as_ref().and_then(|(_, outline)| outline.time.parse().ok()).zip(read)
            else {
                let unread = Problem::new(format_args!("a record of `{log}` cannot be read"));
                return self.problems.push(walk.record().err().unwrap_or(unread));
            };
            self.gaps +=
                u64::from(outline.kind == "gap" && self.filter.since.is_none_or(|since| since <= time));
            if self.filter.passes(&outline, time) {
                return self.next.push(Reverse(Record {
                    time,
                    log: log.clone(),
                    seq: outline.seq,
                    line: line.into(),
                    walk: at,
                }));
            }
        }
    }

    /// A warning, if gaps were passed that the filter did not show.
    pub fn gap_warning(&self) -> Option<Problem> {
        if self.gaps == 0 || self.filter.kind.as_deref() == Some("gap") {
            return None;
        }
        let problem = Problem::new(format_args!(
            "records may be missing: the log tells of {}",
            plural(self.gaps, "gap", "gaps")
        ));
        Some(problem.help("`attrium log search --kind gap` lists them").warning())
    }

    /// Fails if any log had a fault.
    pub fn finish(self) -> Result<(), Vec<Problem>> {
        if self.problems.is_empty() { Ok(()) } else { Err(self.problems) }
    }
}

impl Iterator for Records {
    type Item = Record;

    fn next(&mut self) -> Option<Record> {
        loop {
            let Reverse(record) = self.next.pop()?;
            let problems = self.problems.len();
            self.advance(record.walk);
            // If a fault shows just after a record, that record may be the one that was edited, so it is withheld.
            if self.problems.len() == problems
                && self.given.get(&record.log).is_none_or(|last| *last < record.seq)
            {
                self.given.insert(record.log.clone(), record.seq);
                return Some(record);
            }
        }
    }
}
