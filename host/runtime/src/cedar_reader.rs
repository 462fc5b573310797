//! Describes Cedar's files, with cedar-policy in a sandbox.

use std::path::Path;

use attrium_model::survey::Finding;
use attrium_model::{Problem, Schema};
use wasmtime::Store;

use crate::compile::Runtime;
use crate::failure::Failure;
use crate::policy::File;
use crate::sandbox::{SETUP_TIME, Sandbox};

mod world {
    wasmtime::component::bindgen!({ path: "../../plugins/cedar-reader/src/reader.wit", world: "reader" });
}

pub(crate) const COMPONENT: &[u8] = include_bytes!("../../../plugins/prebuilt/cedar-reader.wasm");
const MEMORY: usize = 512 << 20;
/// A description can be several times the size of its files.
const MAX_DESCRIPTION_BYTES: usize = 64 << 20;

impl Runtime {
    /// Reads the schema that some of the `files` of `folder` make, if any do. This blocks.
    pub fn read_schema(&self, folder: &Path, files: &[File]) -> Result<Option<Schema>, Problem> {
        let described =
            self.ask_reader(folder, files, |reader, store, files| reader.call_read_schema(store, files))?;
        let described = described.map_err(|world::Problem { message, help, file, offset, length }| {
            let text = files.iter().find(|known| known.name == file).map_or("", |known| &known.text);
            let start = offset as usize;
            let problem = Problem::at(&folder.join(&file), text, start..start + length as usize, message);
            match help {
                Some(help) => problem.help(help),
                None => problem,
            }
        })?;
        described
            .map(|json| serde_json::from_str(&json).map_err(|error| Problem::in_file(folder, error)))
            .transpose()
    }

    /// Lists what the rules in some `files` of `folder` name. This blocks.
    pub fn survey_rules(&self, folder: &Path, files: &[File]) -> Result<Vec<Finding>, Problem> {
        let json =
            self.ask_reader(folder, files, |reader, store, files| reader.call_survey_rules(store, files))?;
        serde_json::from_str(&json).map_err(|error| Problem::in_file(folder, error))
    }

    fn ask_reader<T>(
        &self,
        folder: &Path,
        files: &[File],
        call: impl FnOnce(&world::Reader, &mut Store<Sandbox<()>>, &[world::File]) -> wasmtime::Result<T>,
    ) -> Result<T, Problem> {
        let code = self.compile("cedar-reader", COMPONENT).map_err(Problem::new)?;
        let files =
            Vec::from_iter(files.iter().cloned().map(|File { name, text }| world::File { name, text }));
        let ask = || {
            let linked = world::ReaderPre::new(Sandbox::link(&code, |_| Ok(()))?)?;
            let mut store = Sandbox::store(linked.engine(), MEMORY, ());
            store.set_hostcall_fuel(MAX_DESCRIPTION_BYTES);
            Sandbox::allow(&mut store, SETUP_TIME);
            call(&linked.instantiate(&mut store)?, &mut store, &files)
        };
        ask().map_err(|error| {
            Problem::in_file(folder, format_args!("reading Cedar's files {}", Failure::from(error)))
        })
    }
}
