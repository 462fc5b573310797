//! Plays one side of each recorded `attrium-sync/1` conversation, and expects the other side's exact bytes.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use rustix::process::Signal;
use serde::Deserialize;
use serde_json::Value;

use super::{CONSUMER_TOKEN, fixture, fixture_text};
use crate::harness::{ADMIN_TOKEN, Project, Server, assert_contains, without_scan};

const CONVERSATIONS: [&str; 4] = ["validate", "invalidate", "push", "renewal"];
const LONGEST_LEASE: Duration = Duration::from_secs(16);
/// The frame with which a sidecar asks for its lease to be renewed.
const RENEW: &str = "00000100";
const WELCOME_LINE: usize = 2;
const PROTOCOL: &str = "attrium-sync/1";

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Role {
    Authority,
    Sidecar,
}

/// A line of a recording. Frames are in hexadecimal, with their lengths.
#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Step {
    Settings(String),
    Up(String),
    Down(String),
    Call { to: Role, method: String, path: String, body: Value },
    Reply { from: Role, status: u16, text: String },
    Stop(Role),
}

fn load(name: &str) -> (Project, Vec<Step>) {
    let recording = fixture_text(&format!("sync/{name}.jsonl"));
    let steps: Vec<Step> = recording.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let Step::Settings(settings) = &steps[0] else { panic!("{name} does not begin with its settings") };
    let mut project = Project::new().with_folder("", &fixture("sync/project")).with_config(settings);
    project.store = None;
    (project.with_variable("ATTRIUM_SIDECAR_TOKEN", Some(CONSUMER_TOKEN)), steps)
}

fn read_http_head(stream: &mut BufReader<TcpStream>) -> String {
    stream.get_ref().set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(stream.read_line(&mut head).unwrap(), 0, "the connection ended after {head:?}");
    }
    head
}

fn read_frame(stream: &mut impl Read) -> Vec<u8> {
    let mut frame = vec![0; 3];
    stream.read_exact(&mut frame).unwrap();
    let length = u32::from_be_bytes([0, frame[0], frame[1], frame[2]]);
    stream.take(length.into()).read_to_end(&mut frame).unwrap();
    frame
}

/// A frame without what differs from run to run: the time left on the lease in the welcome.
fn comparable(frame: &str, line: usize) -> String {
    if line != WELCOME_LINE {
        return frame.into();
    }
    let bytes = hex::decode(frame).unwrap();
    let (tag_and_seconds, rest) = bytes[3..].split_at(2);
    let last_of_nanoseconds = rest.iter().position(|byte| byte & 0x80 == 0).unwrap();
    hex::encode([&tag_and_seconds[..1], &rest[last_of_nanoseconds + 1..]].concat())
}

/// Plays the peer of `server`, which has the given role, and makes the recorded calls to `server`.
fn play(steps: &[Step], role: Role, server: &Server, mut stream: BufReader<TcpStream>) {
    let bearer = format!("Bearer {ADMIN_TOKEN}");
    let headers = [("authorization", bearer.as_str()), ("content-type", "application/json")];
    std::thread::scope(|scope| {
        let mut call = None;
        for (index, step) in steps.iter().enumerate() {
            let line = index + 1;
            match (step, role) {
                (Step::Up(frame), Role::Authority) | (Step::Down(frame), Role::Sidecar) => {
                    stream.get_mut().write_all(&hex::decode(frame).unwrap()).unwrap();
                }
                (Step::Up(frame) | Step::Down(frame), _) => {
                    let mut received = hex::encode(read_frame(&mut stream));
                    // On a slow machine, a renewal can fall due in the middle of any conversation.
                    while role == Role::Sidecar && received == RENEW && frame != RENEW {
                        received = hex::encode(read_frame(&mut stream));
                    }
                    assert_eq!(comparable(&received, line), comparable(frame, line), "line {line}");
                }
                (Step::Call { to, method, path, body }, _) if *to == role => {
                    if role == Role::Sidecar {
                        server.await_readiness(200);
                    }
                    let body = if body.is_null() { String::new() } else { body.to_string() };
                    call = Some(scope.spawn(|| server.send(method, path, &headers, body)));
                }
                (Step::Reply { from, status, text }, _) if *from == role => {
                    let reply = call.take().unwrap().join().unwrap();
                    let is_scan = reply.text.contains(r#""scan":"#);
                    let said = if is_scan { without_scan(reply.json()).to_string() } else { reply.text };
                    assert_eq!((reply.status, &said), (*status, text), "line {line}");
                }
                (Step::Stop(stopped), _) if *stopped == role => server.signal(Signal::TERM),
                _ => {}
            }
        }
    });
}

#[test]
fn an_authority_answers_a_released_sidecar_as_it_did() {
    let conversations = CONVERSATIONS.map(load);
    let authorities = conversations.each_ref().map(|(project, _)| project.authority());
    // An authority acknowledges no write until one lease has passed since its start.
    std::thread::sleep(LONGEST_LEASE);
    for ((_, steps), authority) in conversations.iter().zip(&authorities) {
        let bearer = format!("Bearer {CONSUMER_TOKEN}");
        let headers = [("authorization", bearer.as_str()), ("connection", "upgrade"), ("upgrade", PROTOCOL)];
        let mut stream = BufReader::new(authority.open("GET /v1/sync", &headers));
        assert_contains(&read_http_head(&mut stream), "101 Switching Protocols");
        play(steps, Role::Authority, authority, stream);
    }
}

#[test]
fn a_sidecar_follows_a_released_authority_as_it_did() {
    for name in CONVERSATIONS {
        let (project, steps) = load(name);
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let sidecar = project.sidecar_unready(&format!("http://{}", listener.local_addr().unwrap()));
        let mut stream = BufReader::new(listener.accept().unwrap().0);
        drop(listener);
        let head = read_http_head(&mut stream);
        for part in ["GET /v1/sync ", PROTOCOL, CONSUMER_TOKEN] {
            assert_contains(&head, part);
        }
        let agreement = "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade";
        write!(stream.get_mut(), "{agreement}\r\nUpgrade: {PROTOCOL}\r\n\r\n").unwrap();
        play(&steps, Role::Sidecar, &sidecar, stream);
    }
}
