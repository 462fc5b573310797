//! From a plugin's bytes to machine code.

use std::borrow::Cow;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::time::Duration;

use attrium_model::Problem;
use sha2::{Digest, Sha256};
use wasmtime::component::Component;
use wasmtime::{Config, Engine};

use crate::code_cache::CodeCache;

/// The largest plugin file. One made from Python is about 20 MB.
pub const MAX_COMPONENT_BYTES: u64 = 64 << 20;

const CEDAR: &[u8] = include_bytes!("../../../plugins/prebuilt/cedar.wasm");

/// How often a running guest is checked against its time limit.
const TICK: Duration = Duration::from_millis(5);

/// The compiler, and the clock that interrupts guests.
#[derive(Clone)]
pub struct Runtime {
    engine: Engine,
    cache: Option<CodeCache>,
}

/// A compiled plugin. It is cheap to clone.
#[derive(Clone)]
pub struct Code {
    pub name: String,
    /// Of the plugin's bytes, in hex.
    pub sha256: String,
    pub(crate) component: Component,
}

impl Runtime {
    /// Compiled code is kept in `cache`, if that folder is fit for it.
    pub fn new(cache: Option<PathBuf>) -> Result<Self, Problem> {
        let failed =
            |error: &dyn std::fmt::Display| Problem::new(format_args!("cannot start WebAssembly: {error:#}"));
        let mut config = Config::new();
        config.epoch_interruption(true).wasm_backtrace_max_frames(None).generate_address_map(false);
        let engine = Engine::new(&config).map_err(|error| failed(&error))?;

        let weak = engine.weak();
        let tick = move || {
            while weak.upgrade().inspect(Engine::increment_epoch).is_some() {
                std::thread::sleep(TICK);
            }
        };
        std::thread::Builder::new().name("guest-clock".into()).spawn(tick).map_err(|error| failed(&error))?;
        Ok(Self { engine, cache: cache.and_then(CodeCache::open) })
    }

    /// Compiles a component, or a core module with its WIT embedded. This blocks, perhaps for seconds.
    pub fn compile(&self, name: &str, bytes: &[u8]) -> Result<Code, String> {
        self.compile_digested(name, bytes, hex::encode(Sha256::digest(bytes)))
    }

    /// The built-in Cedar plugin. Its digest is on record, so its megabytes stay out of memory if its code is cached.
    pub fn cedar(&self) -> Result<Code, String> {
        self.compile_digested("cedar", CEDAR, cedar_digest().ok_or("the Cedar plugin has no digest")?.into())
    }

    fn compile_digested(&self, name: &str, bytes: &[u8], sha256: String) -> Result<Code, String> {
        let mut compiler = DefaultHasher::new();
        self.engine.precompile_compatibility_hash().hash(&mut compiler);
        let key = format!("{sha256}-{:016x}", compiler.finish());

        let component = match self.cache.as_ref().and_then(|cache| cache.load(&self.engine, &key)) {
            Some(component) => component,
            None => {
                let component = Component::new(&self.engine, as_component(bytes)?)
                    .map_err(|error| format!("this is no valid component: {}", error.root_cause()))?;
                self.cache.iter().for_each(|cache| cache.save(&key, &component));
                component
            }
        };
        Ok(Code { name: name.into(), sha256, component })
    }
}

fn cedar_digest() -> Option<&'static str> {
    let manifest = include_str!("../../../plugins/prebuilt/MANIFEST");
    manifest.lines().find_map(|line| line.strip_suffix("  prebuilt/cedar.wasm"))
}

fn as_component(bytes: &[u8]) -> Result<Cow<'_, [u8]>, String> {
    match bytes {
        [0, b'a', b's', b'm', 1, 0, 0, 0, ..] => wit_component::ComponentEncoder::default()
            .module(bytes)
            .and_then(|mut encoder| encoder.encode())
            .map(Cow::Owned)
            .map_err(|error| {
                let is_wasi = memchr::memmem::find(bytes, b"wasi_snapshot_preview1").is_some();
                let advice = if is_wasi {
                    "; build it for wasm32-unknown-unknown or wasm32-wasip2, and not wasip1"
                } else {
                    ""
                };
                format!("this module cannot be made a component: {}{advice}", error.root_cause())
            }),
        [0, b'a', b's', b'm', ..] => Ok(Cow::Borrowed(bytes)),
        _ => Err("this is not WebAssembly".into()),
    }
}

#[test]
fn the_digest_on_record_is_the_cedar_plugins() {
    assert_eq!(cedar_digest(), Some(&*hex::encode(Sha256::digest(CEDAR))));
}
