//! Tampering, crashes and inclusion proofs.

use std::fs;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::{ask, copy, logging, search, segments};
use crate::harness::{Project, assert_contains};

const LOG: &str = ".attrium/log";

fn decide(project: &Project, count: usize, bytes: usize) {
    let server = project.serve();
    for document in 0..count {
        ask(&server, document, bytes);
    }
    server.stop();
}

/// A log of four segments or more, with a copy in `good`.
fn recorded() -> Project {
    let project = logging("segment_size = '1MiB'");
    decide(&project, 38, 100_000);
    copy(&project, LOG, "good");
    project.run(&["log", "verify", "good"]).expect(0, "verified");
    project
}

fn leaf(line: &str) -> Vec<u8> {
    Sha256::new().chain_update([0]).chain_update(line).finalize().to_vec()
}

/// Gives each line the hash of the one before, as a careful forger would.
fn relink(lines: &mut [String]) {
    for at in 1..lines.len() {
        let start = lines[at].find("prev").unwrap() + 7;
        let link = hex::encode(&leaf(&lines[at - 1])[..8]);
        lines[at].replace_range(start..start + 16, &link);
    }
}

#[test]
fn each_change_to_a_segment_is_found_and_placed() {
    let project = recorded();
    let files = segments(&project, LOG);
    let first = |at: usize| files[at].file_stem().unwrap().to_str().unwrap().parse::<usize>().unwrap();
    let start = first(1);
    let next = first(2);
    let last = files.len() - 1;
    let deny = |line: &mut String| *line = line.replace(r#""decision":true"#, r#""decision":false"#);
    let changed = |at: usize, change: &dyn Fn(&mut Vec<String>), said: String| {
        copy(&project, "good", LOG);
        let mut lines: Vec<String> =
            fs::read_to_string(&files[at]).unwrap().lines().map(Into::into).collect();
        change(&mut lines);
        fs::write(&files[at], lines.iter().map(|line| format!("{line}\n")).collect::<String>()).unwrap();
        project.run(&["log", "verify", "."]).expect(1, &said);
    };
    changed(1, &|lines| deny(&mut lines[3]), format!("{start}.jsonl:4:1: record {} was edited", start + 3));
    project.run(&["log", "search", ".", "--kind", "start"]).expect(1, "was edited");
    changed(
        1,
        &|lines| drop(lines.remove(3)),
        format!("{start}.jsonl:4:1: record {} was removed", start + 3),
    );
    changed(
        1,
        &|lines| lines.swap(3, 5),
        format!(
            "{start}.jsonl:4:1: records are out of order: record {} belongs here, and is on line 6",
            start + 3
        ),
    );
    changed(
        1,
        &|lines| lines.insert(3, lines[2].clone()),
        format!("{start}.jsonl:4:1: record {} is repeated", start + 2),
    );
    changed(
        1,
        &|lines| lines.insert(3, "{}".into()),
        format!("{start}.jsonl:4:1: record {} belongs here, and this is no record", start + 3),
    );
    changed(1, &|lines| deny(lines.last_mut().unwrap()), format!("record {} was edited", next - 1));
    changed(
        1,
        &|lines| (deny(&mut lines[3]), relink(lines)).1,
        format!("records {start} to {} are not what was signed", next - 1),
    );
    changed(1, &|lines| drop(lines.pop()), format!("records {0} to {0} are missing", next - 1));
    changed(
        1,
        &|lines| drop(lines.remove(0)),
        format!("{start}.jsonl:1:1: the record that opens a segment is not here"),
    );
    changed(
        0,
        &|lines| {
            for line in lines.iter_mut() {
                line.push('\r');
            }
        },
        "other line ends".into(),
    );
    changed(
        0,
        &|lines| lines[0] = lines[0].replace(r#""format":1"#, r#""format":2"#),
        "from a later release".into(),
    );
    changed(last, &|lines| drop(lines.pop()), "the tail is cut".into());
    changed(last, &|lines| lines.push(lines[1].clone()), "is repeated".into());
    changed(last, &|lines| (deny(&mut lines[1]), relink(lines)).1, format!("records {} to", first(last)));
    project.run(&["serve", ".", "--listen", "127.0.0.1:0"]).expect(1, "the log cannot go on");
}

#[test]
fn a_missing_file_or_a_cut_tail_is_found_however_it_is_covered_up() {
    let project = recorded();
    let files = segments(&project, LOG);
    let verify = |said| {
        project.run(&["log", "verify", "."]).expect(1, said);
        copy(&project, "good", LOG);
    };
    let last = files.last().unwrap();
    for (file, said) in
        [(&files[0], "records 0 to"), (&files[1], "a segment is missing"), (last, "the tail is cut")]
    {
        fs::remove_file(file).unwrap();
        verify(said);
    }
    for name in ["checkpoint", "start", "key.pub"] {
        fs::remove_file(project.path(LOG).join(name)).unwrap();
        verify(name);
    }
    let text = fs::read_to_string(last).unwrap();
    fs::write(last, &text[..text.len() - 10]).unwrap();
    verify("the tail is cut");
    let header: Value = serde_json::from_str(text.lines().next().unwrap()).unwrap();
    fs::remove_file(last).unwrap();
    project.write(".attrium/log/checkpoint", header["checkpoint"].as_str().unwrap());
    verify("the tail is cut: this says that the log goes on");
}

#[test]
fn a_key_and_a_checkpoint_kept_elsewhere_show_what_the_keys_holder_rewrote() {
    let project = logging("");
    decide(&project, 2, 0);
    copy(&project, LOG, "earlier");
    decide(&project, 2, 0);
    copy(&project, LOG, "kept");
    let resaved = |name| {
        format!(
            "\u{feff}{}",
            fs::read_to_string(project.path("kept").join(name)).unwrap().trim().replace('\n', "\r\n")
        )
    };
    for name in ["key.pub", "checkpoint"] {
        project.write(name, resaved(name));
    }
    let verify = |flags: &[&str]| project.run(&[&["log", "verify", "."], flags].concat());
    let both = ["--key", "key.pub", "--checkpoint", "checkpoint"];
    decide(&project, 1, 0);
    verify(&both).expect(0, "verified");

    copy(&project, "earlier", LOG);
    verify(&both).expect(1, "the tail is cut");
    decide(&project, 9, 0);
    verify(&both[..2]).expect(0, "verified");
    verify(&both).expect(1, "are not those that this checkpoint covers");
    fs::remove_dir_all(project.path(LOG)).unwrap();
    decide(&project, 1, 0);
    verify(&both[..2]).expect(1, "a key that --key does not name");
    verify(&both[2..]).expect(1, "its log was removed or replaced");
    let private = fs::read_to_string(project.path(".attrium/log-key")).unwrap();
    assert!(
        !verify(&["--key", ".attrium/log-key"]).expect(2, "no public key").stderr.contains(&private[60..90])
    );
}

#[test]
fn an_inclusion_proof_passes_the_check_in_rfc_9162_after_older_records_have_expired() {
    let project = logging("size = '2MiB'");
    decide(&project, 40, 100_000);
    let decisions = search(&project, &["--kind", "decision"]);
    for (record, by) in [(&decisions[0], "id"), (decisions.last().unwrap(), "seq")] {
        let proved =
            project.run(&["log", "verify", ".", "--prove", record[by].to_string().trim_matches('"')]);
        let proof: Value = serde_json::from_str(&proved.expect(0, "").stdout).unwrap();
        let checkpoint: Vec<&str> = proof["checkpoint"].as_str().unwrap().lines().collect();
        assert_contains(proof["record"].as_str().unwrap(), record["id"].as_str().unwrap());
        let mut index = proof["index"].as_u64().unwrap();
        let mut last = checkpoint[1].parse::<u64>().unwrap() - 1;
        let mut hash = leaf(proof["record"].as_str().unwrap());
        for sibling in proof["path"]
            .as_array()
            .unwrap()
            .iter()
            .map(|node| STANDARD.decode(node.as_str().unwrap()).unwrap())
        {
            let is_left = index % 2 == 1 || index == last;
            hash = Sha256::digest(
                if is_left { [&[1], &sibling[..], &hash] } else { [&[1], &hash[..], &sibling] }.concat(),
            )
            .to_vec();
            let steps = 1 + if is_left { index.trailing_zeros() } else { 0 };
            index >>= steps;
            last >>= steps;
        }
        assert_eq!((STANDARD.encode(hash).as_str(), last), (checkpoint[2], 0));
    }
    project.run(&["log", "verify", ".", "--prove", "0"]).expect(1, "no signed record is `0`");
}

#[test]
fn a_write_that_stopped_at_any_byte_is_a_crash_and_is_kept_aside_unsigned() {
    let project = logging("");
    decide(&project, 1, 0);
    let file = segments(&project, LOG).remove(0);
    let checkpoint = fs::read(project.path(".attrium/log/checkpoint")).unwrap();
    let signed = fs::read(&file).unwrap().len();
    decide(&project, 1, 0);
    let whole = fs::read(&file).unwrap();
    project.write(".attrium/log/checkpoint", checkpoint);
    for end in (signed + 1..=whole.len()).filter(|end| end % 41 == 0 || whole[end - 2..*end].contains(&b'\n'))
    {
        fs::write(&file, &whole[..end]).unwrap();
        project
            .run(&["log", "verify", "."])
            .expect(0, if whole[end - 1] == b'\n' { "not signed yet" } else { "torn, as by a crash" });
    }
    decide(&project, 0, 0);
    let [gap] = &search(&project, &["--kind", "gap"])[..] else { panic!("not one gap") };
    assert!(fs::read(project.path(LOG).join(gap["unsigned"].as_str().unwrap())).unwrap() == whole[signed..]);
    assert_eq!(search(&project, &["--kind", "decision"]).len(), 1);
}

#[test]
fn a_kill_at_any_moment_leaves_a_log_that_verifies_and_tells_of_the_gap() {
    let project = logging("segment_size = '1MiB'\nsize = '8MiB'");
    let mut random = fastrand::Rng::with_seed(1);
    for life in 0..12 {
        let mut server = project.serve();
        let client = server.client.clone();
        std::thread::scope(|scope| {
            let asked = serde_json::json!({"subject": {"type": "user", "id": "ann"}, "action": {"name": "read"}, "resource": {"type": "doc", "id": "1"}, "context": {"a": "x".repeat(20_000)}});
            scope.spawn(move || {
                while client
                    .try_send(
                        "POST",
                        "/access/v1/evaluation",
                        &[("content-type", "application/json")],
                        asked.to_string().as_bytes(),
                    )
                    .is_ok()
                {}
            });
            std::thread::sleep(std::time::Duration::from_millis(random.u64(..400)));
            server.kill();
        });
        project.run(&["log", "verify", "."]).expect(0, "verified");
        assert_eq!(server.log().contains("the log was not closed"), life > 0);
    }
    decide(&project, 0, 0);
    project.run(&["log", "verify", "."]).expect(0, "gap");
}

#[test]
fn a_kill_just_after_a_clean_stop_and_a_start_is_a_gap_too() {
    let project = logging("");
    for kills in 1..=3 {
        project.serve().kill();
        decide(&project, 0, 0);
        assert_eq!(search(&project, &["--kind", "gap"]).len(), kills);
    }
}
