use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use super::{Project, Server, eventually};

impl Project {
    pub fn authority(&self) -> Server {
        Server::start(self.command(&["authority", ".", "--listen", "127.0.0.1:0"]))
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

/// The network between sidecars and an authority. It counts bytes, can stall, and keeps one address
/// while authorities come and go.
pub struct Wire {
    pub url: String,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    target: Mutex<String>,
    stalled: AtomicBool,
    bytes: AtomicU64,
}

impl Wire {
    pub fn to(authority: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let wire = Self { url: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        wire.lead_to(authority);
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

    pub fn lead_to(&self, authority: &Server) {
        *self.state.target.lock().unwrap() = authority.address().into();
    }

    /// While it is stalled, nothing arrives, not even the closing of a connection.
    pub fn stall(&self, stalled: bool) {
        self.state.stalled.store(stalled, SeqCst);
    }

    /// Both ways, so far.
    pub fn bytes(&self) -> u64 {
        self.state.bytes.load(SeqCst)
    }
}

impl State {
    fn carry(&self, mut from: TcpStream, mut to: TcpStream) {
        let mut buffer = [0; 16 << 10];
        to.set_nodelay(true).ok();
        loop {
            let length = from.read(&mut buffer).unwrap_or(0);
            while self.stalled.load(SeqCst) {
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
            self.bytes.fetch_add(length as u64, SeqCst);
            if length == 0 || to.write_all(&buffer[..length]).is_err() {
                return to.shutdown(Shutdown::Write).unwrap_or(());
            }
        }
    }
}
