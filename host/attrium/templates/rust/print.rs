//! Sends `println!` and its like to Attrium's log, each call as a line.
//!
//! The standard macros print nothing in WebAssembly. These take their place in every module of
//! this crate that is declared after this one.
#![allow(unused_macros)]

macro_rules! print {
    ($($arguments:tt)*) => { ::attrium_sdk::log!($($arguments)*) };
}

macro_rules! println {
    ($($arguments:tt)*) => { ::attrium_sdk::log!($($arguments)*) };
}

macro_rules! eprint {
    ($($arguments:tt)*) => { ::attrium_sdk::log!($($arguments)*) };
}

macro_rules! eprintln {
    ($($arguments:tt)*) => { ::attrium_sdk::log!($($arguments)*) };
}

macro_rules! dbg {
    () => { ::attrium_sdk::log!("[{}:{}]", file!(), line!()) };
    ($value:expr $(,)?) => {
        // A `match` keeps the temporaries in `$value` alive, which a `let` would not.
        match $value {
            value => {
                let source = stringify!($value);
                ::attrium_sdk::log!("[{}:{}] {source} = {:#?}", file!(), line!(), &value);
                value
            }
        }
    };
    ($($value:expr),+ $(,)?) => { ($(dbg!($value)),+,) };
}
