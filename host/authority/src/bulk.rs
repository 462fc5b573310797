//! Import and export: many entities at once, in memory that does not grow with them.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::path::Path;
use std::time::Duration;

use attrium_coherence::INACTIVE;
use attrium_model::{Attributes, Entity, EntityKey, PARENTS, Problem, Source};
use attrium_store::Transaction;
use attrium_transport::Error;
use axum::body::Body;
use axum::http::StatusCode;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::files::{self, Chunks, Defaults, Entry, Names};
use crate::herald::Herald;
use crate::scim::kept_parents;
use crate::writer::{check_change, store_failed, with_consents};
use crate::{Authority, records};

const MAX_IMPORT_BYTES: u64 = 64 << 30;
/// How long the other end may keep us waiting for a piece.
const PATIENCE: Duration = Duration::from_secs(60);
/// What errors call an import, before a colon and a line.
pub const IMPORT: &str = "import";

fn no_room(error: impl std::fmt::Display) -> Error {
    Error::new(
        StatusCode::INSUFFICIENT_STORAGE,
        format_args!("cannot keep the import beside the store: {error}"),
    )
}

fn refused(problem: Problem) -> Error {
    Error::new(StatusCode::BAD_REQUEST, problem.one_line())
}

impl Authority {
    /// Writes all the entities in `body` or none, and says how many. Other writes wait only once
    /// it has all come. With `merge`, an entity keeps the attributes that its entry does not name.
    pub(crate) async fn import(&self, body: Body, merge: bool) -> Result<u64, Error> {
        let file = self.receive(body).await?;
        let path = file.path().to_owned();
        let source = tokio::task::spawn_blocking(move || Source::named(&path, Path::new(IMPORT), None))
            .await
            .map_err(no_room)?;
        let mut chunks = Chunks::start(source.map_err(refused)?, Defaults::default());
        let mut written = BufWriter::new(tempfile::tempfile_in(self.store.folder()).map_err(no_room)?);

        let (mut batch, mut count) = (self.begin().await?, 0);
        let version = batch.transaction.next_version().await.map_err(store_failed)?;
        while let Some(mut entries) = chunks.next(&mut batch.transaction).await.map_err(refused)? {
            self.fit(&mut batch.transaction, &mut entries, merge).await?;
            let rows: Vec<_> = entries.iter().map(|entry| (&entry.key, entry.attributes.to_json())).collect();
            let put = batch.transaction.put_all(version, &rows).await.map_err(store_failed)?;
            put.map_err(|at| refused(chunks.repeated(entries.get(at))))?;
            for (key, properties) in &rows {
                writeln!(written, "{}\t{properties}", serde_json::json!(key)).map_err(no_room)?;
            }
            count += rows.len() as u64;
        }
        let mut written = written.into_inner().map_err(no_room)?;
        batch.names = chunks.names;
        let rules = self.rules.clone();
        let told = move |herald: &Herald| {
            let log = &herald.hub.log;
            let record = |entity| (log.pace(), records::write(log, &rules, "import", None, &entity)).1;
            let told =
                each(&mut written, version, |key| herald.tracks(key), |entity| herald.tell(None, &entity));
            // Going on would leave sidecars on old values. Once we are gone, their leases end.
            if let Err(error) = told.and_then(|()| {
                log.redactor().map_or(Ok(()), |_| each(&mut written, version, |_| true, record))
            }) {
                tracing::error!("stopping, since sidecars cannot be told of an import: {error}");
                std::process::exit(1);
            }
        };
        batch.commit(told).await?;
        self.settle().await.map(|()| count)
    }

    async fn receive(&self, body: Body) -> Result<tempfile::NamedTempFile, Error> {
        let mut file =
            tempfile::Builder::new().prefix(".import-").tempfile_in(self.store.folder()).map_err(no_room)?;
        let (mut pieces, mut bytes) = (body.into_data_stream(), 0);
        let slow = |_| {
            Error::new(
                StatusCode::REQUEST_TIMEOUT,
                format_args!("nothing of the import came for {PATIENCE:?}"),
            )
        };
        while let Some(piece) = timeout(PATIENCE, pieces.next()).await.map_err(slow)? {
            let piece = piece.map_err(|_| Error::new(StatusCode::BAD_REQUEST, "the import was cut short"))?;
            bytes += piece.len() as u64;
            if bytes > MAX_IMPORT_BYTES {
                return Err(Error::new(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    format_args!("the import is over the limit of {} GiB", MAX_IMPORT_BYTES >> 30),
                ));
            }
            tokio::task::block_in_place(|| file.write_all(&piece)).map_err(no_room)?;
        }
        Ok(file)
    }

    /// Merges entries with what is stored, if asked to, and checks them as any write is checked.
    async fn fit(
        &self,
        transaction: &mut Transaction,
        entries: &mut [Entry],
        merge: bool,
    ) -> Result<(), Error> {
        let layout = &self.rules.layout;
        let matters = |entry: &&Entry| {
            merge
                || layout
                    .has(entry.key.type_name(), |handling| handling.immutable || handling.consent.is_some())
        };
        let keys: Vec<_> = entries.iter().filter(matters).map(|entry| &entry.key).collect();
        let stored = transaction.load_all(&keys).await.map_err(store_failed)?;
        let mut stored: HashMap<_, _> =
            stored.into_iter().map(|stored| (stored.entity.key, stored.entity.attributes)).collect();
        for Entry { key, attributes, absent, line } in entries {
            let old = stored.remove(key).unwrap_or_default();
            let at_line =
                |Error { status, message }| Error::new(status, format_args!("{IMPORT}:{line}: {message}"));
            if merge {
                let merged = old.with(absent, attributes).map_err(|cause| at_line(cause.into()))?;
                let parents = if merged.get(PARENTS) == old.get(PARENTS) {
                    None
                } else {
                    kept_parents(transaction, &old, &merged).await?
                };
                *attributes = merged
                    .with(&[], &parents.into_iter().collect())
                    .map_err(|cause| at_line(cause.into()))?;
            } else {
                *attributes =
                    with_consents(&old, std::mem::take(attributes)).map_err(|cause| at_line(cause.into()))?;
            }
            check_change(&self.rules, key, &old, attributes).map_err(at_line)?;
        }
        Ok(())
    }

    /// JSON Lines of the store as it is at this moment, and then of the owned names that have no
    /// value. If anything fails, the body ends in an error.
    pub(crate) async fn export(&self, type_name: Option<String>) -> Result<Body, Error> {
        let (mut snapshot, (sink, pieces)) =
            (self.store.snapshot().await.map_err(store_failed)?, mpsc::channel(2));
        let release = serde_json::json!({"to": "admin", "export": type_name.as_deref().unwrap_or("*")});
        self.hub()
            .log
            .ask("release", attrium_model::clock::unix_millis(), &release)
            .map_err(records::refusal)?;
        let owned = snapshot.names().await.map_err(store_failed)?;
        // Users without their marks would be active again in another store.
        let marks = (type_name.as_deref() == Some(&self.scim_users)).then(|| INACTIVE.0.to_owned());
        let types: Vec<Option<String>> = [type_name].into_iter().chain(marks.map(Some)).collect();
        tokio::spawn(async move {
            let mut used = Names::new();
            let send = async |entries: Vec<Entry>| {
                let lines: String = entries.iter().map(|entry| entry.to_json() + "\n").collect();
                sink.send_timeout(Some(lines), PATIENCE).await.ok()
            };
            for only in types {
                let is_wanted = |kind: &str| only.as_ref().is_none_or(|wanted| wanted == kind);
                let mut after = EntityKey::new(only.as_deref().unwrap_or_default(), "");
                loop {
                    let mut page = snapshot.after(&after).await.map_err(store_failed).ok()?;
                    page.retain(|entity| is_wanted(entity.key.type_name()));
                    let Some(last) = page.last() else { break };
                    after = last.key.clone();
                    page.iter()
                        .for_each(|entity| files::note_names(&entity.key, &entity.attributes, &mut used));
                    send(
                        page.into_iter()
                            .map(|Entity { key, attributes, .. }| Entry {
                                key,
                                attributes,
                                absent: Vec::new(),
                                line: 0,
                            })
                            .collect(),
                    )
                    .await?;
                }
                for (kind, names) in owned.iter().filter(|(kind, _)| is_wanted(kind)) {
                    let unused: Vec<_> = names
                        .iter()
                        .filter(|name| !used.get(kind).is_some_and(|used| used.contains(*name)))
                        .collect();
                    send(Entry::owning(kind, &unused).ok()?).await?;
                }
            }
            sink.send(None).await.ok()
        });
        Ok(Body::from_stream(stream::unfold(pieces, async |mut pieces| {
            let piece = pieces.recv().await.ok_or_else(|| io::Error::from(io::ErrorKind::UnexpectedEof));
            Some((piece.transpose()?, pieces))
        })))
    }
}

/// Goes through the entities that an import wrote.
fn each(
    written: &mut File,
    version: u64,
    is_wanted: impl Fn(&EntityKey) -> bool,
    take: impl Fn(Entity),
) -> io::Result<()> {
    written.rewind()?;
    for line in BufReader::new(written).lines() {
        let line = line?;
        let (key, properties) = line.split_once('\t').unwrap_or_default();
        let key: EntityKey = serde_json::from_str(key)?;
        if is_wanted(&key) {
            take(Entity {
                key,
                version,
                attributes: Attributes::from_json(properties).map_err(io::Error::other)?,
            });
        }
    }
    Ok(())
}
