//! Exports: the store at one moment, as JSON Lines, in memory that does not grow with it.

use std::io;
use std::time::Duration;

use attrium_authority::errors::store_failed;
use attrium_authority::{Author, Authority, Right};
use attrium_model::reserved::{self, INACTIVE};
use attrium_model::{Entity, EntityKey};
use attrium_store::{Names, Transaction};
use attrium_transport::Error;
use axum::body::Body;
use futures_util::stream;
use tokio::sync::mpsc;

use crate::files::entry::{Entry, note_names};

/// How long the reader may leave a piece unread.
const SILENCE_TIME: Duration = Duration::from_secs(60);

/// Streams the entities of one type, or of all that `author` may export, and then the owned names that no entity has.
/// If anything fails, the body ends in an error.
pub async fn export(authority: &Authority, author: Author, type_name: Option<String>) -> Result<Body, Error> {
    let mut types = match (&type_name, author.scope(Right::Export)) {
        (Some(type_name), _) => {
            author.require_type(Right::Export, type_name)?;
            vec![Some(type_name.clone())]
        }
        (None, Some(scope)) if scope.is_empty() => return Err(author.refusal("export")),
        (None, Some(scope)) => scope.keys().cloned().map(Some).collect(),
        (None, None) => vec![None],
    };
    // Without their marks, deactivated users would be active again in another store.
    let users = authority.scim_user_type();
    if types.contains(&Some(users.into())) && author.has_whole_type(Right::Export, users) {
        types.push(Some(INACTIVE.type_name.into()));
    }
    let mut snapshot = authority.store().snapshot().await.map_err(store_failed)?;
    let (sink, pieces) = mpsc::channel(2);
    let release = serde_json::json!({"to": author.name(), "export": type_name.as_deref().unwrap_or("*")});
    authority.record_release(&release)?;
    let owned = snapshot.names().await.map_err(store_failed)?;
    let mut exporter = Exporter { snapshot, owned, author, sink };
    tokio::spawn(async move {
        for type_name in types {
            exporter.send_type(type_name.as_deref()).await?;
        }
        exporter.sink.send(None).await.ok()
    });
    Ok(Body::from_stream(stream::unfold(pieces, async |mut pieces| {
        let piece = pieces.recv().await.ok_or_else(|| io::Error::from(io::ErrorKind::UnexpectedEof));
        Some((piece.transpose()?, pieces))
    })))
}

struct Exporter {
    snapshot: Transaction,
    owned: Names,
    author: Author,
    /// Takes pieces of the body, and then `None` for its proper end.
    sink: mpsc::Sender<Option<String>>,
}

impl Exporter {
    /// Sends one type, or with `None` all. Returns `None` if the store or the reader has failed.
    async fn send_type(&mut self, only: Option<&str>) -> Option<()> {
        let is_wanted = |type_name: &str| only.is_none_or(|wanted| wanted == type_name);
        let is_shown = |type_name: &str, name: &str| {
            type_name == INACTIVE.type_name || self.author.has(Right::Export, type_name, name)
        };
        let mut used = Names::new();
        let mut after = EntityKey::new(only.unwrap_or_default(), "");
        loop {
            let mut page = self.snapshot.after(&after).await.map_err(store_failed).ok()?;
            page.retain(|entity| is_wanted(entity.key.type_name()));
            let Some(last) = page.last() else { break };
            after = last.key.clone();
            if reserved::is_bookkeeping_type(after.type_name()) {
                // This passes over the rest of the type, whose ids all begin with ASCII.
                after = EntityKey::new(after.type_name(), &char::MAX.to_string());
            }
            let mut entries = Vec::new();
            page.retain(|entity| !reserved::is_bookkeeping_type(entity.key.type_name()));
            page.retain(|entity| self.author.has_template_of(&entity.key, &entity.attributes));
            for Entity { key, attributes, .. } in page {
                let attributes =
                    attributes.iter().filter(|one| is_shown(key.type_name(), &one.name)).cloned().collect();
                note_names(&key, &attributes, &mut used);
                entries.push(Entry { key, attributes, absent: Vec::new(), line: 0 });
            }
            send(&self.sink, &entries).await?;
        }
        for (type_name, names) in self.owned.iter().filter(|(type_name, _)| is_wanted(type_name)) {
            if reserved::is_bookkeeping_type(type_name) {
                continue;
            }
            let is_used = |name: &String| used.get(type_name).is_some_and(|used| used.contains(name));
            let unused: Vec<_> =
                names.iter().filter(|name| !is_used(name) && is_shown(type_name, name)).collect();
            send(&self.sink, &Entry::owning(type_name, &unused).ok()?).await?;
        }
        Some(())
    }
}

async fn send(sink: &mpsc::Sender<Option<String>>, entries: &[Entry]) -> Option<()> {
    let lines: String = entries.iter().map(|entry| entry.to_json() + "\n").collect();
    sink.send_timeout(Some(lines), SILENCE_TIME).await.ok()
}
