//! One configured instance of a policy, and what it is built from.

use std::sync::Arc;

use wasmtime::Store;

use crate::bindings::core as world;
use crate::compile::Code;
use crate::extensions::{ExtensionIndices, Extensions};
use crate::failure::Failure;
use crate::imports::{self, Call, Reads, State};
use crate::metrics::CountedInstance;
use crate::pool::Factory;
use crate::sandbox::{SETUP_TIME, Sandbox, finish};

/// What a plugin makes of its files.
pub type Configured = Result<world::Description, Vec<world::Problem>>;

pub struct Instance<R: Reads> {
    pub store: Store<State<R>>,
    pub exports: world::Policy,
    pub extensions: Extensions,
    _counted: CountedInstance,
}

/// A linked plugin with its files.
pub struct InstanceFactory<R: Reads> {
    pub code: Code,
    pub extensions: ExtensionIndices,
    linked: world::PolicyPre<State<R>>,
    files: Arc<[world::File]>,
    memory_limit: usize,
}

impl<R: Reads> InstanceFactory<R> {
    pub fn link(code: Code, files: Arc<[world::File]>, memory_limit: usize) -> wasmtime::Result<Self> {
        let linked = Sandbox::link(&code, imports::add_to_linker)?;
        let extensions = ExtensionIndices::find(&code, &linked)?;
        Ok(Self { code, extensions, linked: world::PolicyPre::new(linked)?, files, memory_limit })
    }

    /// Makes an instance, and configures it. This blocks.
    pub fn instantiate(&self) -> Result<(Box<Instance<R>>, Configured), Failure> {
        let mut store = Sandbox::store(self.linked.engine(), self.memory_limit, Call::none());
        Sandbox::allow(&mut store, SETUP_TIME);
        let instance = self.linked.instance_pre().instantiate(&mut store)?;
        let exports = world::Policy::new(&mut store, &instance)?;
        let extensions = self.extensions.load(&mut store, &instance)?;
        let configured = finish(exports.call_configure(&mut store, &self.files));
        store.data_mut().report_log(&self.code);
        Ok((Instance { store, exports, extensions, _counted: CountedInstance::new() }.into(), configured?))
    }
}

impl<R: Reads> Factory for InstanceFactory<R> {
    type Instance = Box<Instance<R>>;

    fn build(&self) -> Result<Self::Instance, Failure> {
        match self.instantiate()? {
            (instance, Ok(_)) => Ok(instance),
            (_, Err(_)) => Err(Failure::Error("refused the files that it took before".into())),
        }
    }

    fn weigh(instance: &Self::Instance) -> usize {
        instance.store.data().memory_used()
    }
}
