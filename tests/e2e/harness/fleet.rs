use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use super::{Project, Server, eventually};

impl Project {
    pub fn authority(&self) -> Server {
        Server::start(self.command(&["authority", ".", "--listen", "127.0.0.1:0"]))
    }

    /// One of several authorities, which tells sidecars of the others.
    pub fn replica(&self, port: u16) -> Server {
        let address = format!("127.0.0.1:{port}");
        Server::start(self.command(&[
            "authority",
            ".",
            "--listen",
            &address,
            "--advertise",
            &format!("http://{address}"),
        ]))
    }

    pub fn relay(&self, upstream: &str) -> Server {
        let relay = Server::start(self.command(&[
            "authority",
            ".",
            "--listen",
            "127.0.0.1:0",
            "--upstream",
            upstream,
        ]));
        relay.await_readiness(200);
        relay
    }

    /// A sidecar, which may not have reached its authority.
    pub fn sidecar_unready(&self, authority: &str) -> Server {
        Server::start(self.command(&["serve", ".", "--listen", "127.0.0.1:0", "--authority", authority]))
    }

    pub fn sidecar(&self, authority: &str) -> Server {
        let sidecar = self.sidecar_unready(authority);
        sidecar.await_readiness(200);
        sidecar
    }
}

impl Server {
    #[track_caller]
    pub fn await_readiness(&self, status: u16) {
        eventually(&format!("/readyz answers {status}"), || self.get("/readyz").status == status);
    }
}

/// The network between sidecars and an authority. It counts bytes, can delay and stall, and keeps one
/// address while authorities come and go.
pub struct Wire {
    pub url: String,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    target: Mutex<String>,
    stalled: AtomicBool,
    hides_second_protocol: AtomicBool,
    bytes: AtomicU64,
    heard: Mutex<Option<Vec<u8>>>,
    round_trip: Mutex<Duration>,
    /// Each way. It is 0 for no limit.
    bytes_a_second: AtomicU64,
}

impl Wire {
    pub fn to(authority: &Server) -> Self {
        Self::to_address(authority.address())
    }

    pub fn to_address(address: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let wire = Self { url: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        *wire.state.target.lock().unwrap() = address.into();
        let state = wire.state.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(&*state.target.lock().unwrap()) else { continue };
                for (from, to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                    let state = state.clone();
                    std::thread::spawn(move || state.carry(from, to));
                }
            }
        });
        wire
    }

    /// Delays bytes by half of `millis` each way. Connecting takes no time.
    pub fn with_round_trip(self, millis: u64) -> Self {
        *self.state.round_trip.lock().unwrap() = Duration::from_millis(millis);
        self
    }

    pub fn with_megabits(self, megabits_a_second: u64) -> Self {
        self.state.bytes_a_second.store(megabits_a_second * 1_000_000 / 8, SeqCst);
        self
    }

    /// Takes the second protocol out of each offer, so that both ends speak as they would to a released peer.
    pub fn of_first_protocol(self) -> Self {
        self.state.hides_second_protocol.store(true, SeqCst);
        self
    }

    pub fn lead_to(&self, authority: &Server) {
        self.lead_to_address(authority.address());
    }

    /// New connections go there, and open ones stay where they are.
    pub fn lead_to_address(&self, address: &str) {
        *self.state.target.lock().unwrap() = address.into();
    }

    /// While it is stalled, nothing arrives, not even the closing of a connection.
    pub fn stall(&self, stalled: bool) {
        self.state.stalled.store(stalled, SeqCst);
    }

    /// What has passed either way since the last call.
    pub fn heard(&self) -> String {
        String::from_utf8_lossy(&self.state.heard.lock().unwrap().replace(Vec::new()).unwrap_or_default())
            .into()
    }

    /// How many bytes have passed so far, both ways together.
    pub fn bytes(&self) -> u64 {
        self.state.bytes.load(SeqCst)
    }
}

impl State {
    fn carry(&self, mut from: TcpStream, mut to: TcpStream) {
        let (sent, under_way) = mpsc::sync_channel(64);
        to.set_nodelay(true).ok();
        std::thread::spawn(move || {
            let mut buffer = [0; 16 << 10];
            while let Ok(length @ 1..) = from.read(&mut buffer)
                && sent.send((Instant::now(), buffer[..length].to_vec())).is_ok()
            {}
        });
        let mut busy_until = Instant::now();
        loop {
            let (left, mut bytes) = under_way.recv().unwrap_or_else(|_| (Instant::now(), Vec::new()));
            let rate = self.bytes_a_second.load(SeqCst);
            let nanos_to_send = (bytes.len() as u64 * 1_000_000_000).checked_div(rate).unwrap_or(0);
            busy_until = busy_until.max(left) + Duration::from_nanos(nanos_to_send);
            let arrives = busy_until + *self.round_trip.lock().unwrap() / 2;
            std::thread::sleep(arrives.saturating_duration_since(Instant::now()));
            while self.stalled.load(SeqCst) {
                std::thread::sleep(Duration::from_millis(5));
            }
            if self.hides_second_protocol.load(SeqCst) && bytes.starts_with(b"GET ") {
                bytes = String::from_utf8(bytes).unwrap().replace("attrium-sync/2, ", "").into();
            }
            self.bytes.fetch_add(bytes.len() as u64, SeqCst);
            for heard in self.heard.lock().unwrap().iter_mut() {
                heard.extend(&bytes);
            }
            if bytes.is_empty() || to.write_all(&bytes).is_err() {
                return to.shutdown(Shutdown::Write).unwrap_or(());
            }
        }
    }
}
