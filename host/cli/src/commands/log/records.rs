//! The records of several logs that pass a filter, merged by time, and checked as they are read.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::rc::Rc;

use attrium_archive::{Folder, Walk};
use attrium_model::Problem;
use clap::Args;
use jiff::Timestamp;
use serde::Deserialize;

use crate::config::length_of_time;
use crate::report::Failure;

#[derive(Args)]
pub struct Filter {
    /// Only this subject's decisions, and records about that entity: as TYPE/ID, or ID
    #[arg(long)]
    subject: Option<String>,
    /// The same for a resource
    #[arg(long)]
    resource: Option<String>,
    /// Only decisions on this action
    #[arg(long)]
    action: Option<String>,
    /// Only permits, or only denials
    #[arg(long, value_parser = ["permit", "deny"])]
    decision: Option<String>,
    /// From this time on: 2030-01-31T12:00:00Z, a day in UTC, or how long ago, like 2h
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Timestamp>,
    /// Before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<Timestamp>,
}

fn time(text: &str) -> Result<Timestamp, &'static str> {
    let ago = || Timestamp::now().checked_sub(length_of_time(text)?).ok();
    let day = || format!("{text}T00:00:00Z").parse().ok();
    text.parse().ok().or_else(day).or_else(ago).ok_or("expected a time with its zone like 2030-01-31T12:00:00Z, a day like 2030-01-31, or how long ago, like 2h or 7d")
}

/// As much of a record as a filter needs.
#[derive(Deserialize)]
struct Outline<'a> {
    seq: u64,
    time: &'a str,
    kind: &'a str,
    decision: Option<bool>,
    #[serde(borrow)]
    request: Option<Asked<'a>>,
    #[serde(borrow)]
    entity: Option<Named<'a>>,
}

#[derive(Deserialize)]
struct Asked<'a> {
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
    /// It may be written as Cedar does, too.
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
        let (request, entity) = (record.request.as_ref(), record.entity.as_ref());
        let names = |wanted: &Option<String>, party: Option<&Named>| {
            wanted.as_ref().is_none_or(|wanted| party.or(entity).is_some_and(|party| party.is(wanted)))
        };
        names(&self.subject, request.map(|request| &request.subject))
            && names(&self.resource, request.map(|request| &request.resource))
            && self
                .action
                .as_ref()
                .is_none_or(|wanted| request.is_some_and(|request| request.action.name == *wanted))
            && self.decision.as_ref().is_none_or(|wanted| record.decision == Some(wanted == "permit"))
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
    kind: Option<String>,
    /// Each log's next match.
    next: BinaryHeap<Reverse<Record>>,
    /// The last record given of each log, which may be here both as itself and in an archive.
    given: HashMap<Rc<str>, u64>,
    /// How many records of gaps were passed, in the time asked for.
    pub gaps: u64,
    problems: Vec<Problem>,
}

impl Records {
    pub fn open(logs: &[Folder], filter: Filter, kind: Option<String>) -> Self {
        crate::listener::allow_many_files();
        let (mut problems, (next, given, gaps)) = (Vec::new(), Default::default());
        let walks =
            logs.iter().filter_map(|log| Walk::open(log).map_err(|problem| problems.push(problem)).ok());
        let walks = walks.map(|walk| (walk.key.name().into(), walk)).collect();
        let mut records = Self { walks, filter, kind, next, given, gaps, problems };
        (0..records.walks.len()).for_each(|at| records.advance(at));
        records
    }

    /// A log with a fault gives no more, and the others go on.
    fn advance(&mut self, at: usize) {
        let Some((log, walk)) = self.walks.get_mut(at) else { return };
        while let Some(line) = walk.record().map_err(|problem| self.problems.push(problem)).ok().flatten() {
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
            if self.kind.as_ref().is_none_or(|kind| kind == outline.kind)
                && self.filter.passes(&outline, time)
            {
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

    pub fn finish(self) -> Result<(), Failure> {
        if self.gaps > 0 && self.kind.as_deref() != Some("gap") {
            let gaps = Problem::new(format_args!(
                "records may be missing: the log tells of {}",
                crate::report::count(self.gaps, "gap", "gaps")
            ));
            crate::report::show(&gaps.help("`attrium log search --kind gap` lists them").warning());
        }
        if self.problems.is_empty() { Ok(()) } else { Err(Failure::Check(self.problems)) }
    }
}

impl Iterator for Records {
    type Item = Record;

    fn next(&mut self) -> Option<Record> {
        loop {
            let Reverse(record) = self.next.pop()?;
            let problems = self.problems.len();
            self.advance(record.walk);
            // It may be the very one that was edited.
            if self.problems.len() == problems
                && self.given.get(&record.log).is_none_or(|last| *last < record.seq)
            {
                self.given.insert(record.log.clone(), record.seq);
                return Some(record);
            }
        }
    }
}
