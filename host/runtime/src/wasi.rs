//! A WASI with nothing behind it.
//!
//! The runtimes of Python and JavaScript import WASI and call a little of it as they start. Here
//! they find no files, arguments or variables, clocks that stand still, sleeps that end at once,
//! output that goes to the guest's log and random numbers that are all zero. Any other call traps.
//! Since no implementation is linked, there is no capability to grant by mistake.

use std::time::Duration;

use wasmtime::component::types::{ComponentItem, Type};
use wasmtime::component::{Component, Linker, Resource, ResourceType, Val};
use wasmtime::{AsContextMut, Result, StoreContextMut};

use crate::failure::Failure;
use crate::guest_log::GuestLog;

/// The most that a guest is told it may write, or is given as random bytes.
const CHUNK: u64 = 4096;

/// The host type behind every WASI resource.
struct Nothing;

/// The little that WASI leads to.
#[derive(Default)]
pub struct Environment {
    pub log: GuestLog,
    /// Where the wall clock stands, in milliseconds since 1970.
    pub time: u64,
}

/// Defines all of WASI that the component imports. `environment` finds that in a store's data.
pub fn stub<T: 'static>(
    linker: &mut Linker<T>,
    component: &Component,
    environment: fn(&mut T) -> &mut Environment,
) -> Result<()> {
    let engine = component.engine();
    for (interface, import) in component.component_type().imports(engine) {
        let ComponentItem::ComponentInstance(instance) = import.ty else { continue };
        if !interface.starts_with("wasi:") {
            continue;
        }
        let mut definitions = linker.instance(interface)?;
        for (name, export) in instance.exports(engine) {
            match export.ty {
                ComponentItem::Resource(_) => {
                    definitions.resource(name, ResourceType::host::<Nothing>(), |_, _| Ok(()))?
                }
                ComponentItem::ComponentFunc(_) => {
                    let function = format!("{}#{name}", interface.split('@').next().unwrap_or_default());
                    definitions.func_new(name, move |store, signature, arguments, results| {
                        call(store, environment, &function, signature.results().next(), arguments, results)
                    })?;
                }
                _ => {}
            }
        }
    }
    Ok(())
}

fn call<T>(
    mut store: StoreContextMut<'_, T>,
    environment: fn(&mut T) -> &mut Environment,
    function: &str,
    returns: Option<Type>,
    arguments: &[Val],
    results: &mut [Val],
) -> Result<()> {
    arguments.iter().try_for_each(|argument| give_back(&mut store, argument))?;
    let (interface, name) = function.split_once('#').unwrap_or_default();
    if let ("wasi:io/streams", [_, Val::List(bytes)]) = (interface, arguments) {
        let bytes: Vec<u8> = bytes
            .iter()
            .filter_map(|byte| if let Val::U8(byte) = byte { Some(*byte) } else { None })
            .collect();
        environment(store.data_mut()).log.print(&bytes);
    }
    let value = match (interface, name, arguments) {
        ("wasi:clocks/wall-clock", "now", _) => {
            let time = Duration::from_millis(environment(store.data_mut()).time);
            Some(Val::Record(vec![
                ("seconds".into(), Val::U64(time.as_secs())),
                ("nanoseconds".into(), Val::U32(time.subsec_nanos())),
            ]))
        }
        ("wasi:io/poll", "poll", [Val::List(all)]) => {
            Some(Val::List((0..).take(all.len()).map(Val::U32).collect()))
        }
        ("wasi:io/poll", "[method]pollable.ready", _) => Some(Val::Bool(true)),
        ("wasi:io/streams", "[method]output-stream.check-write", _) => {
            Some(Val::Result(Ok(Some(Val::U64(CHUNK).into()))))
        }
        ("wasi:io/streams", _, _)
            if name.starts_with("[method]input-stream.") && !name.ends_with("subscribe") =>
        {
            Some(Val::Result(Err(Some(Val::Variant("closed".into(), None).into()))))
        }
        (_, "get-random-bytes" | "get-insecure-random-bytes", [Val::U64(length)]) => {
            Some(Val::List((0..CHUNK.min(*length)).map(|_| Val::U8(0)).collect()))
        }
        _ if is_inert(interface) => returns.map(|ty| empty(&mut store, &ty)).transpose()?,
        _ => {
            return Err(
                Failure::Trap(format!("it called {function}, and plugins are granted nothing")).into()
            );
        }
    };
    if let Some((result, value)) = results.first_mut().zip(value) {
        *result = value;
    }
    Ok(())
}

/// Whether an interface's functions can all answer with an empty value.
fn is_inert(interface: &str) -> bool {
    let prefixes = ["wasi:cli/", "wasi:clocks/", "wasi:io/", "wasi:random/", "wasi:filesystem/preopens"];
    prefixes.iter().any(|prefix| interface.starts_with(prefix)) && interface != "wasi:cli/exit"
}

fn empty<T>(store: &mut StoreContextMut<'_, T>, ty: &Type) -> Result<Val> {
    Ok(match ty {
        Type::U32 => Val::U32(0),
        Type::U64 => Val::U64(0),
        Type::List(_) => Val::List(Vec::new()),
        Type::Option(_) => Val::Option(None),
        Type::Own(_) => Val::Resource(Resource::<Nothing>::new_own(0).try_into_resource_any(store)?),
        Type::Result(result) => {
            Val::Result(Ok(result.ok().map(|ty| empty(store, &ty).map(Box::new)).transpose()?))
        }
        Type::Tuple(tuple) => Val::Tuple(tuple.types().map(|ty| empty(store, &ty)).collect::<Result<_>>()?),
        Type::Record(record) => Val::Record(
            record
                .fields()
                .map(|field| Ok((field.name.into(), empty(store, &field.ty)?)))
                .collect::<Result<_>>()?,
        ),
        _ => return Err(Failure::Trap("it called a part of WASI that plugins are not granted".into()).into()),
    })
}

/// wasmtime requires every handle that the host was passed to be dropped before it returns. Converting one does that,
/// and unlike `resource_drop` it is allowed within a call that can pause.
fn give_back<T>(store: &mut StoreContextMut<'_, T>, argument: &Val) -> Result<()> {
    match argument {
        Val::Resource(handle) => handle.try_into_resource::<Nothing>(store.as_context_mut()).map(drop),
        Val::List(items) => items.iter().try_for_each(|item| give_back(store, item)),
        _ => Ok(()),
    }
}
