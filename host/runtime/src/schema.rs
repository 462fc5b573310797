//! Reads a Cedar schema, with cedar-policy in a sandbox.

use std::path::Path;

use attrium_model::{Problem, Schema};

use crate::compile::Runtime;
use crate::failure::Failure;
use crate::sandbox::{SETUP_TIME, Sandbox};

mod world {
    wasmtime::component::bindgen!({ path: "../../plugins/cedar-schema/src/reader.wit", world: "reader" });
}

const COMPONENT: &[u8] = include_bytes!("../../../plugins/prebuilt/cedar-schema.wasm");
const MEMORY: usize = 512 << 20;

impl Runtime {
    /// Reads the text of the schema at `path`. This blocks.
    pub fn read_schema(&self, path: &Path, text: &str) -> Result<Schema, Problem> {
        let code = self.compile("cedar-schema", COMPONENT).map_err(Problem::new)?;
        let read = || {
            let linked = world::ReaderPre::new(Sandbox::link(&code, |_| Ok(()))?)?;
            let mut store = Sandbox::store(linked.engine(), MEMORY, ());
            Sandbox::allow(&mut store, SETUP_TIME);
            linked.instantiate(&mut store)?.call_read(&mut store, text)
        };
        let failed =
            |error| Problem::in_file(path, format_args!("reading this schema {}", Failure::from(error)));
        let described = read().map_err(failed)?.map_err(|problem| {
            let start = problem.offset as usize;
            Problem::at(path, text, start..start + problem.length as usize, problem.message)
        })?;
        serde_json::from_str(&described).map_err(|error| Problem::in_file(path, error))
    }
}
