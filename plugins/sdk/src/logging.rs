//! What [`log!`](crate::log) and the export macros call.

/// Sends a message to the host's log, or natively to standard error.
pub fn write(message: &str) {
    #[cfg(target_family = "wasm")]
    crate::policy::bindings::attrium::plugin::log::write(message);
    #[cfg(not(target_family = "wasm"))]
    eprintln!("{message}");
}

/// Has each panic's message, file and line logged. Without this, the host sees only a trap.
pub fn log_panics() {
    #[cfg(target_family = "wasm")]
    {
        static INSTALLED: std::sync::Once = std::sync::Once::new();
        INSTALLED.call_once(|| std::panic::set_hook(Box::new(|panic| write(&panic.to_string()))));
    }
}

/// Logs a message for the plugin's author. It takes the arguments of [`format!`].
///
/// `attrium eval` and `attrium test` show the message, and a server has it only in its debug log. Under
/// `cargo test` it goes to standard error.
///
/// ```
/// let roles = ["admin"];
/// attrium_sdk::log!("the roles are {roles:?}");
/// ```
#[macro_export]
macro_rules! log {
    () => {
        $crate::logging::write("")
    };
    ($($arguments:tt)+) => {
        $crate::logging::write(&::std::format!($($arguments)+))
    };
}
