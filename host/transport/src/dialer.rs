//! Finds the nearest authority or relay that is ready, among those that are given and those that
//! they tell of.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use attrium_model::clock::{self, Moment};
use axum::http::{StatusCode, Uri};
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use crate::Stream;
use crate::tls::{self, TlsConnector, Trust};
use crate::upgrade::{Call, refusal};

pub const DISCOVERY_PATH: &str = "/v1/discovery";
/// How many endpoints a list may have.
pub const MAX_ENDPOINTS: usize = 64;
/// How long connecting may take, and then the welcome.
pub const CONNECT_TIME: Duration = Duration::from_secs(5);
const PROBE_TIME: Duration = Duration::from_secs(3);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// The start that the others get on the endpoint that was last in use, and so has just failed.
const HANDICAP: Duration = Duration::from_millis(100);
/// Another endpoint is worth moving to if twice its round trip, and this, is still less.
const MARGIN: Duration = Duration::from_millis(10);

/// An entry in the answer of the discovery route.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    pub url: String,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Authority,
    Relay,
}

#[derive(Serialize, Deserialize)]
pub struct Discovery {
    pub endpoints: Vec<Endpoint>,
}

/// It is read for each connection, so that it can be rotated.
pub type TokenSource = Box<dyn Fn() -> io::Result<String> + Send + Sync>;

pub struct Dialer {
    given: Vec<Uri>,
    tls: TlsConnector,
    token: TokenSource,
    /// A relay takes no other relay that it is only told of, so that relays cannot form a ring.
    is_relay: bool,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    told: Vec<Endpoint>,
    current: Option<Uri>,
    /// When each last said that it was ready and then took no connection.
    refused: HashMap<Uri, Moment>,
}

/// The pauses between attempts to connect.
#[derive(Default)]
pub struct Backoff(Duration);

impl Backoff {
    const MOST: Duration = Duration::from_millis(500);

    /// `lasted` is how long the last session did.
    pub async fn pause(&mut self, lasted: Duration) {
        self.0 = if lasted > Self::MOST {
            Duration::ZERO
        } else {
            (self.0 * 2).clamp(Self::MOST / 20, Self::MOST)
        };
        sleep(spread(self.0)).await;
    }
}

/// A fleet that started together, or lost its authority together, should not ask all at once.
fn spread(pause: Duration) -> Duration {
    pause.mul_f64(0.5 + fastrand::f64() / 2.0)
}

fn has_tls(url: &Uri) -> bool {
    url.scheme_str() == Some("https")
}

impl Dialer {
    pub fn new(given: Vec<Uri>, trust: Trust, token: TokenSource, is_relay: bool) -> Arc<Self> {
        Arc::new(Self { given, tls: Arc::new(trust).into(), token, is_relay, known: Mutex::default() })
    }

    /// What the discovery route last said.
    pub fn told(&self) -> Vec<Endpoint> {
        self.known().told.clone()
    }

    /// Connects to the first endpoint that says that it is ready, and takes the token. Returns a time
    /// from before it could have opened a session, too.
    pub async fn dial(&self) -> io::Result<(Box<dyn Stream>, Moment)> {
        let (token, urls, last) = ((self.token)()?, self.candidates(), self.known().current.clone());
        let (mut probes, mut causes) = (FuturesUnordered::new(), Vec::new());
        for url in &urls {
            let (is_sole, was_last) = (urls.len() == 1, Some(url) == last.as_ref());
            probes.push(async move {
                if was_last && !is_sole {
                    sleep(HANDICAP).await;
                }
                (url, if is_sole { Ok(()) } else { self.probe(url).await.map(drop) })
            });
        }
        while let Some((url, ready)) = probes.next().await {
            let is_ready = ready.is_ok();
            let connect = async {
                timeout(CONNECT_TIME, ready.map(|()| self.call(url, Some(&token)))?.upgrade()).await?
            };
            let connected = connect.await;
            if is_ready && connected.is_err() {
                self.known().refused.insert(url.clone(), clock::now());
            }
            match connected {
                Ok(connection) => {
                    self.known().current = Some(url.clone());
                    if urls.len() > 1 {
                        tracing::info!(%url, "chose the nearest authority or relay that is ready");
                    }
                    return Ok(connection);
                }
                Err(error) if urls.len() == 1 => causes.push(tls::advise(&error)),
                Err(error) => causes.push(format!("{url}: {}", tls::advise(&error))),
            }
        }
        causes.sort();
        Err(io::Error::other(causes.join("; ")))
    }

    /// Keeps asking the endpoint in use about others, less and less often. It ends when one of them is
    /// markedly nearer, twice in a row; for a relay, never.
    pub async fn nearer(&self) {
        let mut pause = Duration::from_secs(1);
        loop {
            timeout(CONNECT_TIME, self.discover()).await.ok();
            if !self.is_relay && self.has_nearer().await && self.has_nearer().await {
                return;
            }
            pause = (pause * 2).min(LONGEST_PAUSE);
            sleep(spread(pause)).await;
        }
    }

    async fn discover(&self) -> Option<()> {
        let (url, token) = (self.known().current.clone()?, (self.token)().ok()?);
        let (_, text, _) = self.call(&url, Some(&token)).get(DISCOVERY_PATH).await.ok()?;
        let Discovery { endpoints } = serde_json::from_str(&text).ok()?;
        self.known().told = endpoints.into_iter().take(MAX_ENDPOINTS).collect();
        Some(())
    }

    /// One that would refuse the token is of no use, so the nearest is asked that too.
    async fn has_nearer(&self) -> bool {
        let (mut urls, current) = (self.candidates(), self.known().current.clone());
        self.known().refused.retain(|_, when| clock::now() < *when + LONGEST_PAUSE);
        urls.retain(|url| Some(url) == current.as_ref() || !self.known().refused.contains_key(url));
        let check = async {
            let own =
                self.probe(&current.filter(|_| urls.len() > 1)?).await.ok().filter(|own| *own > MARGIN)?;
            let times = join_all(Vec::from_iter(urls.iter().map(|url| self.probe(url)))).await;
            let (_, url) = times
                .into_iter()
                .zip(&urls)
                .filter_map(|(time, url)| Some((time.ok()?, url)))
                .filter(|(time, _)| *time * 2 + MARGIN < own)
                .min_by_key(|(time, _)| *time)?;
            timeout(PROBE_TIME, self.call(url, Some(&(self.token)().ok()?)).get(DISCOVERY_PATH))
                .await
                .ok()?
                .ok()
        };
        matches!(check.await, Some((StatusCode::OK, ..)))
    }

    async fn probe(&self, url: &Uri) -> io::Result<Duration> {
        match timeout(PROBE_TIME, self.call(url, None).get("/readyz")).await?? {
            (status @ StatusCode::SERVICE_UNAVAILABLE, said, _) => Err(refusal(status, &said)),
            (.., time) => Ok(time),
        }
    }

    /// Those given, and those told of that are no less private.
    fn candidates(&self) -> Vec<Uri> {
        let (mut urls, known) = (Vec::new(), self.known());
        let told = known.told.iter().filter(|endpoint| !self.is_relay || endpoint.role == Role::Authority);
        let told = told.filter_map(|endpoint| endpoint.url.parse::<Uri>().ok());
        let told = told.filter(|url| {
            has_tls(url) || (url.scheme_str() == Some("http") && !self.given.iter().all(has_tls))
        });
        for url in self.given.iter().cloned().chain(told).chain(known.current.clone()) {
            urls.extend((!urls.contains(&url)).then_some(url));
        }
        urls
    }

    fn call<'a>(&'a self, url: &'a Uri, token: Option<&'a str>) -> Call<'a> {
        Call { url, tls: has_tls(url).then_some(&self.tls), token }
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn candidates(given: &str, is_relay: bool) -> Vec<String> {
        let dialer = Dialer::new(
            vec![given.parse().unwrap()],
            tls::trust(None).unwrap(),
            Box::new(|| Ok(String::new())),
            is_relay,
        );
        let told = [
            ("http://a", Role::Authority),
            ("https://b", Role::Authority),
            ("https://c", Role::Relay),
            ("ftp://d", Role::Authority),
        ];
        dialer.known().told = told.map(|(url, role)| Endpoint { url: url.into(), role }).into();
        dialer.candidates().iter().map(|url| url.host().unwrap().to_owned()).collect()
    }

    #[test]
    fn discovery_leads_neither_away_from_tls_nor_into_a_ring_of_relays() {
        assert_eq!(candidates("http://a/", false), ["a", "b", "c"]);
        assert_eq!(candidates("https://z", false), ["z", "b", "c"]);
        assert_eq!(candidates("http://z", true), ["z", "a", "b"]);
    }
}
