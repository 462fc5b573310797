//! A project folder, and the running parts that are made from it.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use attrium_archive::{Destination, Log, Redactor};
use attrium_authority::{Authority, Data, Seeded};
use attrium_coherence::Layout;
use attrium_decision::{Connector, Decider, Link, Loader, Policies};
use attrium_model::{PARENTS, Problem, clock, text};
use attrium_runtime::{Limits, Runtime};
use attrium_store::Store;
use attrium_transport::dialer::{Dialer, MAX_ENDPOINTS};
use attrium_transport::{Client, Site, tls};
use serde_json::json;

use crate::config::{Config, Url};
use crate::keeper::Keeper;
use crate::owner::{Owner, Reach};
use crate::plugin::Places;
use crate::report::{Failure, shell_word, start_logging};
use crate::state::{ARCHIVE_TOKEN, LOG_SECRET, SIDECAR_TOKEN, State, is_postgres};

/// With the authority in the same process, each cached entity also costs it a subscription. Both
/// come out of `cache.size`: the copies get five eighths, and there is a subscription for each of
/// the smallest copies that those would hold.
const BYTES_PER_SUBSCRIPTION: u64 = 1024;

pub struct Project {
    pub folder: PathBuf,
    pub config: Config,
    pub state: State,
    pub places: Places,
    pub runtime: Runtime,
    /// It is off, but for commands that change or serve the store.
    pub log: Log,
}

impl Project {
    pub fn open(folder: PathBuf, state: Option<PathBuf>) -> Result<Self, Failure> {
        if !folder.is_dir() {
            let problem = Problem::in_file(&folder, "there is no such folder");
            return Err(Failure::Usage(
                problem.help("name a project: a folder with policies/ and data/ in it"),
            ));
        }
        let config = Config::read(&folder)?;
        start_logging(&config.logging);
        let state = State(state.unwrap_or_else(|| folder.join(".attrium")));
        let place = |path: &toml::Spanned<String>| {
            (folder.join(path.get_ref()), state.0.join("plugins").join(path.get_ref()))
        };
        let places = Places { fetched: config.plugins.keys().map(place).collect(), folder: folder.clone() };
        Ok(Self { folder, config, state, places, runtime: runtime()?, log: Log::default() })
    }

    /// Runs a command with the log open, if the project keeps one.
    pub async fn logged(
        mut self,
        role: &str,
        command: impl AsyncFnOnce(&Self) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let settings = &self.config.log;
        if settings.enabled {
            let destination = |url: &Url| {
                warn_if_exposed(url);
                let client = Client::for_documents(self.trust(settings.ca.as_ref())?);
                Ok::<_, Problem>(Destination {
                    url: url.to_string(),
                    client,
                    token: self.state.source_of(&ARCHIVE_TOKEN, None)?,
                })
            };
            let host = std::env::var("HOSTNAME")
                .or_else(|_| std::fs::read_to_string("/etc/hostname"))
                .unwrap_or_default();
            let settings = attrium_archive::Settings {
                state: self.state.create()?.into(),
                label: settings.name.clone().unwrap_or_else(|| format!("{role}-{}", host.trim())),
                redactor: Redactor::new(&self.state.key(&LOG_SECRET)?),
                when_full: settings.when_full,
                buffer: settings.buffer.0.min(1 << 30) as usize,
                segment_size: settings.segment_size.0,
                size: settings.size.0,
                keep: settings.keep.0,
                archiver: settings.archiver.as_ref().map(destination).transpose()?,
            };
            self.log = Log::open(
                settings,
                &json!({"role": role, "release": env!("CARGO_PKG_VERSION"), "dry_run": self.config.enforcement.dry_run}),
            )?;
        }
        let result = command(&self).await;
        self.log.close().await;
        result
    }

    pub async fn seed(&self, data: &Data, store: &Store, if_new: bool) -> Result<Seeded, Problem> {
        let seeded = data.seed(store, if_new).await?;
        self.log.tell(
            "seed",
            &json!({"digest": data.digest, "written": seeded.written, "removed": seeded.removed}),
        );
        Ok(seeded)
    }

    pub fn limits(&self) -> Limits {
        let settings = &self.config.policies;
        Limits {
            time: settings.time_limit.0,
            memory: settings.memory_limit.0.try_into().unwrap_or(usize::MAX),
        }
    }

    pub fn policies(&self) -> Result<Policies, Vec<Problem>> {
        self.loader(self.folder.join("policies")).load()
    }

    pub fn loader(&self, folder: PathBuf) -> Loader {
        let fetched =
            self.places.fetched.clone().into_iter().filter(|(path, _)| path.starts_with(&folder)).collect();
        let mut loader =
            Loader::new(self.runtime.clone(), folder, self.limits(), self.config.policies.isolate);
        loader.fetched = fetched;
        loader
    }

    pub fn shadow_loader(&self) -> Loader {
        let mut loader = self.loader(self.folder.join("shadow"));
        loader.kind = "shadow";
        loader
    }

    /// Trusts the certificates in one of the project's files, or else the system's.
    pub fn trust(&self, ca: Option<&PathBuf>) -> Result<tls::Trust, Problem> {
        tls::trust(ca.map(|ca| self.folder.join(ca)).as_deref())
    }

    /// Whether it is an authority's alone, with data or a federation, and no policies.
    pub fn only_holds_data(&self) -> bool {
        (self.folder.join("data").is_dir() || self.config.federation.is_some())
            && self.loader(self.folder.join("policies")).fetched.is_empty()
            && self.folder.join("policies").symlink_metadata().is_err()
    }

    pub fn site(&self) -> Site {
        let server = &self.config.server;
        Site { public_url: server.public_url.clone().map(|url| url.0), tls: server.tls.is_some() }
    }

    pub fn data(&self) -> Result<Data, Problem> {
        Data::find(&self.folder.join("data"))
    }

    /// Makes a store ready to serve, and returns what the operator should know of it.
    pub async fn prepare(&self, store: &Store, url: Option<&str>) -> Result<Vec<Problem>, Problem> {
        let changed_data = self.seed_if_new(store, url).await?;
        Ok(changed_data.into_iter().chain(self.oversights(store).await).collect())
    }

    /// Seeds a store that is new. For one that is not, returns a warning if data/ has changed.
    async fn seed_if_new(&self, store: &Store, url: Option<&str>) -> Result<Option<Problem>, Problem> {
        let summary = store.summary().await.map_err(Problem::new)?;
        let data = match self.data() {
            Ok(data) if data.is_empty() || Some(&data.digest) == summary.seed.as_ref() => return Ok(None),
            data if summary.is_new => return self.seed(&data?, store, true).await.map(|_| None),
            _ => self.folder.join("data"),
        };
        let state = (self.state.0 != self.folder.join(".attrium"))
            .then(|| format!(" --state {}", shell_word(self.state.0.display())));
        let flags = url
            .map(|url| {
                format!(" --store {}", if is_postgres(url) { "postgres://…".into() } else { shell_word(url) })
            })
            .or(state)
            .unwrap_or_default();
        let help = format!(
            "to load it, {}run: attrium seed {}{flags}",
            if store.is_shared() { "" } else { "stop the server and " },
            shell_word(self.folder.display())
        );
        Ok(Some(
            Problem::in_file(&data, "this differs from what seeded the store, and is not in use")
                .help(help)
                .warning(),
        ))
    }

    /// Warns of files and settings that look meant to protect something, and do not.
    pub async fn oversights(&self, store: &Store) -> Vec<Problem> {
        let mut found = Vec::new();
        for path in self.folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()) {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let home = match ["cedar", "cedarschema"]
                .iter()
                .any(|extension| text::has_extension(&path, extension))
            {
                true => "policies are read from policies/",
                false
                    if name.to_lowercase().starts_with("attrium.")
                        && !Config::path(&self.folder).exists() =>
                {
                    "settings are read from attrium.toml"
                }
                false => continue,
            };
            found.push(Problem::in_file(&path, "this file is ignored").help(home));
        }

        if self.config.allows_stale() && self.config.layout.find("Action", PARENTS).1.max_stale.is_none() {
            let cause = "a Cedar rule with `action in` reads the action's `parents`, so an outage would still deny it";
            found.push(
                Problem::in_file(&Config::path(&self.folder), cause)
                    .help("give [attributes.Action.parents] a `max_stale` too"),
            );
        }

        if self.config.layout.has_consent() && self.config.sign_in.is_none() {
            let cause = "an attribute needs consent, and there is no page at which to give it";
            found.push(
                Problem::in_file(&Config::path(&self.folder), cause)
                    .help("set up [sign_in], or write `__consent` from a page of your own"),
            );
        }

        if !self.config.log.enabled && self.config.log != Default::default() {
            found.push(
                Problem::in_file(&Config::path(&self.folder), "[log] has settings, and is off")
                    .help("add `enabled = true`"),
            );
        }

        let stored = store.names().await.unwrap_or_default();
        for (type_name, attributes) in &self.config.attributes {
            for name in attributes.keys() {
                let spell = |kind: &str, stored: &str| {
                    format!("{kind}.{}", if name == Layout::REST { name } else { stored })
                };
                let written = spell(type_name.get_ref(), name);
                let distance = |other: &String| {
                    (*other != written, strsim::osa_distance(&written.to_lowercase(), &other.to_lowercase()))
                };
                let nearest = stored
                    .iter()
                    .flat_map(|(kind, names)| names.iter().map(|stored| spell(kind, stored)))
                    .min_by_key(distance);
                if let Some(meant) = nearest.filter(|nearest| matches!(distance(nearest), (true, 0..=2))) {
                    let cause = format_args!("`attributes.{written}` matches nothing in the store");
                    found.push(
                        Problem::in_file(&Config::path(&self.folder), cause)
                            .help(format_args!("did you mean `{meant}`?")),
                    );
                }
            }
        }
        found.into_iter().map(Problem::warning).collect()
    }

    /// A sidecar with an authority of its own.
    pub async fn embedded(
        &self,
        policies: Policies,
        store: Store,
        owner: Owner,
    ) -> Result<(Arc<Decider>, Authority, Keeper), Problem> {
        let bytes = self.config.cache.size.0;
        let max_subscriptions = (bytes / BYTES_PER_SUBSCRIPTION).try_into().unwrap_or(usize::MAX);
        let (authority, keeper) = owner
            .start(
                self,
                store,
                Reach { has_own_sidecar: true, url: None, site: None, max_subscriptions, recorder: None },
            )
            .await?;
        let near = authority.clone();
        let connect = move || {
            let near = near.clone();
            Box::pin(async move { near.connect().await }) as _
        };
        let link = Link::start(Connector::InProcess(Box::new(connect)), bytes / 8 * 5);
        link.lease(clock::now()).await.map_err(Problem::new)?;
        Ok((self.decider(link, policies), authority, keeper))
    }

    /// A sidecar of the authorities at `urls`. It keeps trying to connect, and denies until it has.
    pub fn remote(&self, policies: Policies, urls: &[Url]) -> Result<Arc<Decider>, Problem> {
        let dialer = self.dialer(urls, false)?;
        if let unheeded @ [_, ..] = &self.config.for_an_authority()[..] {
            tracing::warn!(
                "the authority's settings decide `{}`, and not this sidecar's",
                unheeded.join("`, `")
            );
        }
        Ok(self.decider(Link::start(Connector::Network(dialer), self.config.cache.size.0), policies))
    }

    pub fn dialer(&self, urls: &[Url], is_relay: bool) -> Result<Arc<Dialer>, Problem> {
        if urls.len() > MAX_ENDPOINTS {
            return Err(Problem::new(format_args!(
                "there are more than the limit of {MAX_ENDPOINTS} addresses"
            )));
        }
        let token = self.state.source_of(
            &SIDECAR_TOKEN,
            self.config.consistency.token_file.as_ref().map(|file| self.folder.join(file)),
        )?;
        tracing::info!(
            url = Vec::from_iter(urls.iter().map(ToString::to_string)).join(","),
            "taking attributes from an authority"
        );
        urls.iter().for_each(warn_if_exposed);
        let trust = self.trust(self.config.consistency.ca.as_ref())?;
        Ok(Dialer::new(urls.iter().map(|url| url.0.clone()).collect(), trust, token, is_relay))
    }

    fn decider(&self, link: Link, policies: Policies) -> Arc<Decider> {
        Decider::new(
            link,
            policies,
            self.config.layout.clone(),
            self.config.consistency.timeout.0,
            self.config.server.concurrency.get(),
            self.log.clone(),
        )
    }
}

fn warn_if_exposed(url: &Url) {
    let is_local = url.0.host().is_some_and(|host| {
        host == "localhost"
            || host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
    });
    if url.0.scheme_str() == Some("http") && !is_local {
        tracing::warn!(
            "{url} is reached without TLS, so the network can read its token and all that is sent"
        );
    }
}

/// The WebAssembly runtime, with compiled code kept in the user's cache folder.
pub fn runtime() -> Result<Runtime, Problem> {
    let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let below_home = if cfg!(target_os = "macos") { "Library/Caches" } else { ".cache" };
    let caches = variable("XDG_CACHE_HOME")
        .or_else(|| variable("LOCALAPPDATA"))
        .or_else(|| Some(variable("HOME")?.join(below_home)));
    Runtime::new(caches.map(|caches| caches.join("attrium")))
}
