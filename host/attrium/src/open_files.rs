//! The limit on open files, and how many of them connections may take.

/// The most connections at one address.
const MAX_CONNECTIONS: usize = 10_000;
/// This many files, or else half of all, are kept for the store, the log, the authority's connection and the like.
const KEPT: usize = 256;

/// Raises the limit as far as the system allows. The usual 1,024 is less than a fleet's connections, or its logs.
pub fn raise_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    }
}

/// How many connections an address may have. With a proxy, the files go in equal parts to the server's connections, the
/// proxy's, and those to its services.
pub fn max_connections(has_proxy: bool) -> usize {
    let limit = limit().and_then(|limit| usize::try_from(limit).ok()).unwrap_or(usize::MAX);
    let for_connections = limit - KEPT.min(limit / 2);
    (for_connections / if has_proxy { 3 } else { 1 }).clamp(1, MAX_CONNECTIONS)
}

fn limit() -> Option<u64> {
    #[cfg(unix)]
    return rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    #[cfg(not(unix))]
    None
}
