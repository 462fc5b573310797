//! The signals that stop a server.

use std::time::Duration;

use attrium::internal::Project;
use attrium_model::Problem;
use tokio_util::sync::CancellationToken;

/// A token that Ctrl-C cancels at once, and SIGTERM after `server.shutdown_delay` or a second signal.
pub fn stop_signal(project: &Project) -> Result<CancellationToken, Problem> {
    #[cfg(unix)]
    let signals = {
        use tokio::signal::unix::{SignalKind, signal};
        // Operators send SIGHUP to mean "reload", which happens unasked. With a handler in place, it stops nothing.
        let _hangups = signal(SignalKind::hangup()).map_err(Problem::new)?;
        let delay = project.config.server.shutdown_delay.0;
        [(signal(SignalKind::terminate()), delay), (signal(SignalKind::interrupt()), Duration::ZERO)]
    };
    #[cfg(windows)]
    let signals = [(tokio::signal::windows::ctrl_c(), Duration::ZERO)];
    let stop = CancellationToken::new();
    for (signal, delay) in signals {
        let mut signal = signal.map_err(Problem::new)?;
        let stopping = project.stopping.clone();
        let stop = stop.clone();
        tokio::spawn(async move {
            signal.recv().await;
            stopping.cancel();
            if !delay.is_zero() {
                tracing::info!("no longer ready, and serving for {delay:?} more");
                tokio::time::timeout(delay, signal.recv()).await.ok();
            }
            tracing::info!("stopping");
            stop.cancel();
        });
    }
    Ok(stop)
}
