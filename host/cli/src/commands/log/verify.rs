//! `attrium log verify`.

use std::path::{Path, PathBuf};

use attrium_archive::{Checkpoint, Folder, PublicKey, Summary, Walk};
use attrium_model::Problem;
use clap::Args;
use memchr::memmem::Finder;
use serde_json::json;

use super::Logs;
use crate::report::{Failure, count, say, show};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    logs: Logs,
    /// A public key that was kept elsewhere, or a file of them. Each must be here, and for an archive one must be the archiver's
    #[arg(long)]
    key: Vec<String>,
    /// A checkpoint that was kept elsewhere, which its log must still extend
    #[arg(long, value_name = "FILE")]
    checkpoint: Vec<PathBuf>,
    /// Print the inclusion proof of the record with this `id` or `seq`
    #[arg(long, value_name = "RECORD")]
    prove: Option<String>,
}

struct Verifier {
    keys: Vec<PublicKey>,
    /// Those of them that no log has had so far.
    unseen: Vec<PublicKey>,
    /// Each with the name of its log, until that is found.
    checkpoints: Vec<(String, PathBuf, bool)>,
    prove: Option<String>,
    proofs: usize,
}

pub fn verify(Options { logs, key, checkpoint, prove }: Options) -> Result<(), Failure> {
    let read = |key: &String| match PublicKey::parse(key) {
        Ok(key) => Ok(vec![key]),
        Err(_) if key.starts_with("PRIVATE+") => {
            Err(Problem::new("--key takes the public key, as in key.pub"))
        }
        Err(_) => PublicKey::read_all(Path::new(key)).and_then(|keys| {
            if keys.is_empty() {
                Err(Problem::in_file(Path::new(key), "there is no key here"))
            } else {
                Ok(keys)
            }
        }),
    };
    let keys = key.iter().map(read).collect::<Result<Vec<_>, _>>().map_err(Failure::Usage)?.concat();
    let checkpoints = checkpoint
        .into_iter()
        .map(|path| Ok((Checkpoint::origin(&path)?, path, false)))
        .collect::<Result<_, _>>()
        .map_err(Failure::Usage)?;
    let mut verifier = Verifier { unseen: keys.clone(), keys, checkpoints, prove, proofs: 0 };
    let mut problems: Vec<Problem> =
        logs.open()?.1.iter().filter_map(|log| verifier.verify(log).err()).collect();
    if problems.is_empty() {
        problems.extend(verifier.unseen.iter().map(|key| {
            Problem::new(format_args!("no log here has the key `{}`: it was removed or replaced", key.name()))
        }));
        let unmet = verifier.checkpoints.iter().filter(|(.., is_met)| !is_met);
        problems.extend(unmet.map(|(_, path, _)| {
            Problem::in_file(path, "this is no checkpoint of any log here: its log was removed or replaced")
        }));
        problems.extend(
            verifier
                .prove
                .filter(|_| verifier.proofs == 0)
                .map(|record| Problem::new(format_args!("no signed record is `{record}`"))),
        );
    }
    if problems.is_empty() { Ok(()) } else { Err(Failure::Check(problems)) }
}

impl Verifier {
    fn verify(&mut self, log: &Folder) -> Result<(), Problem> {
        let mut walk = Walk::open(log)?;
        let (name, keeper) =
            (walk.key.name().to_owned(), walk.archiver.as_ref().unwrap_or(&walk.key).clone());
        if !self.keys.is_empty() && !self.keys.contains(&keeper) {
            let whose = if walk.archiver.is_some() { "archived under" } else { "signed with" };
            return Err(Problem::in_file(
                &log.0,
                format_args!("this log is {whose} a key that --key does not name: {keeper}"),
            ));
        }
        self.unseen.retain(|key| ![&keeper, &walk.key].contains(&key));
        for (_, path, is_met) in self.checkpoints.iter_mut().filter(|(origin, ..)| *origin == name) {
            *is_met = true;
            walk.expect(path)?;
        }

        let key = walk.key.clone();
        let (first, size, mut gaps, mut wanted) = (walk.first, walk.head.size, 0, None);
        let (gap, id) = (
            Finder::new(r#"Z","kind":"gap""#),
            self.prove.as_ref().map(|id| format!(r#""kind":"decision","id":"{id}""#)),
        );
        for seq in first.. {
            let Some(line) = walk.record()? else { break };
            // What comes this early in a line is ours, and never a user's text.
            let start = line.get(..160).unwrap_or(line);
            gaps += u64::from(gap.find(start.get(..112).unwrap_or(start)).is_some());
            if id.as_ref().is_some_and(|id| memchr::memmem::find(start, id.as_bytes()).is_some()) {
                wanted = Some(seq);
            }
        }
        let Summary { unsigned, torn } = walk.finish()?;
        torn.iter().for_each(show);
        if let Some(record) = &self.prove {
            return wanted
                .or(record.parse().ok())
                .filter(|seq| (first..size).contains(seq))
                .map_or(Ok(()), |seq| self.show_proof(log, seq));
        }

        say(format_args!("{}: {} verified.", log.0.display(), count(size - first, "record", "records")));
        let notes = [
            (true, format!("Its key is {key}")),
            (keeper != key, format!("The archiver's key is {keeper}")),
            (self.keys.is_empty(), "That is the folder's own word; --key checks it.".into()),
            (first > 0, format!("Those before record {first} have expired.")),
            (
                gaps > 0,
                format!(
                    "It tells of {}, which `attrium log search --kind gap` lists.",
                    count(gaps, "gap", "gaps")
                ),
            ),
            (
                unsigned > 0,
                format!(
                    "{} not signed yet: its writer is at work, or has crashed.",
                    count(unsigned, "more record is", "more records are")
                ),
            ),
        ];
        notes.iter().filter(|(holds, _)| *holds).for_each(|(_, note)| say(format_args!("  {note}")));
        Ok(())
    }

    fn show_proof(&mut self, log: &Folder, seq: u64) -> Result<(), Problem> {
        let walk = Walk::open(log)?;
        let (key, checkpoint) = (walk.key.to_string(), walk.head.note.clone());
        if let Some((record, path)) = walk.prove(seq)? {
            say(json!({"key": key, "checkpoint": checkpoint, "index": seq, "record": record, "path": path}));
            self.proofs += 1;
        }
        Ok(())
    }
}
