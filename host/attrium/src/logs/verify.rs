//! Checks that no record of some logs was edited, removed or moved.

use std::path::{Path, PathBuf};

use attrium_archive::{Checkpoint, Folder, PublicKey, Summary, Walk};
use attrium_model::Problem;
use memchr::memmem::Finder;
use serde_json::{Value, json};

/// What the logs are held to, besides their own checkpoints.
pub struct Expectations {
    /// If there are any, each log must be signed or archived under one, and each must be found.
    keys: Vec<PublicKey>,
    checkpoints: Vec<KeptCheckpoint>,
}

/// A checkpoint that was kept elsewhere.
struct KeptCheckpoint {
    /// The name of its log.
    origin: String,
    path: PathBuf,
    is_met: bool,
}

/// One log that is whole.
pub struct Verified {
    pub folder: PathBuf,
    pub key: PublicKey,
    /// The archiver's key, if the log is in an archive.
    pub archiver: Option<PublicKey>,
    /// The number of its first record. Those before it have expired.
    pub first: u64,
    /// How many signed records it holds.
    pub records: u64,
    pub gaps: u64,
    /// How many more records are not signed yet.
    pub unsigned: u64,
}

#[derive(Default)]
pub struct Verification {
    pub logs: Vec<Verified>,
    /// The inclusion proofs of the record that was asked for, as JSON.
    pub proofs: Vec<Value>,
    pub warnings: Vec<Problem>,
    pub problems: Vec<Problem>,
}

/// Reads a public key, or a file of them.
fn read_keys(argument: &str) -> Result<Vec<PublicKey>, Problem> {
    if let Ok(key) = PublicKey::parse(argument) {
        return Ok(vec![key]);
    }
    if argument.starts_with("PRIVATE+") {
        return Err(Problem::new("--key takes the public key, as in key.pub"));
    }
    let keys = PublicKey::read_all(Path::new(argument))?;
    if keys.is_empty() {
        return Err(Problem::in_file(Path::new(argument), "there is no key here"));
    }
    Ok(keys)
}

impl Expectations {
    pub fn read(keys: &[String], checkpoints: Vec<PathBuf>) -> Result<Self, Problem> {
        let keys = keys.iter().map(|key| read_keys(key)).collect::<Result<Vec<_>, _>>()?.concat();
        let read =
            |path: PathBuf| Ok(KeptCheckpoint { origin: Checkpoint::origin(&path)?, path, is_met: false });
        Ok(Self { keys, checkpoints: checkpoints.into_iter().map(read).collect::<Result<_, Problem>>()? })
    }

    /// Verifies each log. `prove` is the `id` or the `seq` of a record whose inclusion is to be proved.
    pub fn verify(mut self, logs: &[Folder], prove: Option<&str>) -> Verification {
        let mut found = Verification::default();
        for log in logs {
            if let Err(problem) = self.verify_one(log, prove, &mut found) {
                found.problems.push(problem);
            }
        }
        if !found.problems.is_empty() {
            return found;
        }
        for key in &self.keys {
            if !found.logs.iter().any(|log| log.key == *key || log.archiver.as_ref() == Some(key)) {
                found.problems.push(Problem::new(format_args!(
                    "no log here has the key `{}`: it was removed or replaced",
                    key.name()
                )));
            }
        }
        for KeptCheckpoint { path, .. } in self.checkpoints.iter().filter(|kept| !kept.is_met) {
            found.problems.push(Problem::in_file(
                path,
                "this is no checkpoint of any log here: its log was removed or replaced",
            ));
        }
        if let Some(record) = prove.filter(|_| found.proofs.is_empty()) {
            found.problems.push(Problem::new(format_args!("no signed record is `{record}`")));
        }
        found
    }

    fn verify_one(
        &mut self,
        log: &Folder,
        prove: Option<&str>,
        found: &mut Verification,
    ) -> Result<(), Problem> {
        let mut walk = Walk::open(log)?;
        let name = walk.key.name().to_owned();
        let signer = walk.archiver.as_ref().unwrap_or(&walk.key).clone();
        if !self.keys.is_empty() && !self.keys.contains(&signer) {
            let whose = if walk.archiver.is_some() { "archived under" } else { "signed with" };
            return Err(Problem::in_file(
                &log.0,
                format_args!("this log is {whose} a key that --key does not name: {signer}"),
            ));
        }
        for kept in self.checkpoints.iter_mut().filter(|kept| kept.origin == name) {
            kept.is_met = true;
            walk.expect(&kept.path)?;
        }

        let key = walk.key.clone();
        let archiver = walk.archiver.clone();
        let first = walk.first;
        let size = walk.head.size;
        let mut gaps = 0;
        let mut wanted = None;
        let gap = Finder::new(r#"Z","kind":"gap""#);
        let id = prove.map(|id| format!(r#""kind":"decision","id":"{id}""#));
        for seq in first.. {
            let Some(line) = walk.record()? else { break };
            // The start of a record is written by us, and never holds a user's text, so it can be searched as bytes.
            let start = line.get(..160).unwrap_or(line);
            gaps += u64::from(gap.find(start.get(..112).unwrap_or(start)).is_some());
            if id.as_ref().is_some_and(|id| memchr::memmem::find(start, id.as_bytes()).is_some()) {
                wanted = Some(seq);
            }
        }
        let Summary { unsigned, torn } = walk.finish()?;
        found.warnings.extend(torn);
        let wanted = wanted.or_else(|| prove?.parse().ok());
        if let Some(seq) = wanted.filter(|seq| (first..size).contains(seq)) {
            found.proofs.extend(inclusion_proof(log, seq)?);
        }
        found.logs.push(Verified {
            folder: log.0.clone(),
            key,
            archiver,
            first,
            records: size - first,
            gaps,
            unsigned,
        });
        Ok(())
    }
}

fn inclusion_proof(log: &Folder, seq: u64) -> Result<Option<Value>, Problem> {
    let walk = Walk::open(log)?;
    let key = walk.key.to_string();
    let checkpoint = walk.head.note.clone();
    let Some((record, path)) = walk.prove(seq)? else { return Ok(None) };
    Ok(Some(json!({"key": key, "checkpoint": checkpoint, "index": seq, "record": record, "path": path})))
}
