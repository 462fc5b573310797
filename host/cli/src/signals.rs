//! The signals that stop a server.

use attrium_model::Problem;
use tokio_util::sync::CancellationToken;

/// A token that SIGTERM or Ctrl-C cancels.
pub fn stop_signal() -> Result<CancellationToken, Problem> {
    #[cfg(unix)]
    let signals = {
        use tokio::signal::unix::{SignalKind, signal};
        // Operators send SIGHUP to mean "reload", which happens unasked. With a handler in place, it stops nothing.
        let _hangups = signal(SignalKind::hangup()).map_err(Problem::new)?;
        [SignalKind::terminate(), SignalKind::interrupt()].map(signal)
    };
    #[cfg(windows)]
    let signals = [tokio::signal::windows::ctrl_c()];
    let stop = CancellationToken::new();
    for signal in signals {
        let mut signal = signal.map_err(Problem::new)?;
        let stop = stop.clone();
        tokio::spawn(async move {
            signal.recv().await;
            tracing::info!("stopping");
            stop.cancel();
        });
    }
    Ok(stop)
}
