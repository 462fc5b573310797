//! A client for an authority's imports and exports.

use std::io;
use std::io::Write;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use attrium_model::survey::ExpectedKind;
use attrium_model::{Location, Problem};
use attrium_sources::files::{Defaults, Format};
use attrium_sources::{ImportOptions, ImportRefusal, ImportReport, ImportWarning, files};
use attrium_system::sync::lock;
use attrium_system::{DataFile, Encoding};
use axum::body::Body;
use axum::http::{Method, Response, StatusCode, header};
use futures_util::{StreamExt, stream};
use tempfile::NamedTempFile;
use tokio::sync::mpsc;

use crate::client::ServerClient;

const PIECE_BYTES: usize = 256 << 10;
/// How often an import sends a space while it has no entry to send. The authority gives up after a minute of silence.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(5);

pub struct ImportFile {
    /// A file, a pipe, or `-` for standard input.
    pub path: PathBuf,
    pub encoding: Option<&'static Encoding>,
    /// The type of entities that have none.
    pub type_name: Option<String>,
    /// The column of a table that has the ids, if that is not `id`.
    pub id_column: Option<String>,
}

/// How far an import has come with its file.
pub enum ImportProgress {
    /// The file is there whole. If its code page had to be guessed, `guess` says so.
    Opened {
        bytes: u64,
        guess: Option<String>,
    },
    /// So many bytes have been read in the current pass over it.
    Read(u64),
    /// Something in the file is doubtful.
    Warning(Problem),
    Sent,
}

/// An export that has come whole.
pub struct Export {
    copy: NamedTempFile,
    is_empty: bool,
}

fn no_scratch(error: io::Error) -> Problem {
    Problem::new(format_args!("cannot write a temporary file: {error}"))
}

/// A file to import is read more than once, so this copies one that is a pipe, or is `-` for standard input.
fn copy_if_piped(path: &Path) -> Result<Option<NamedTempFile>, Problem> {
    let mut pipe: Box<dyn io::Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else if path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir()) {
        Box::new(std::fs::File::open(path).map_err(no_scratch)?)
    } else {
        return Ok(None);
    };
    let mut copy = NamedTempFile::new().map_err(no_scratch)?;
    io::copy(&mut pipe, &mut copy).map_err(no_scratch)?;
    Ok(Some(copy))
}

/// Sends a file's entries to `sink` as pieces of one JSON list, and then `None`.
fn send_pieces(
    source: &ImportFile,
    defaults: &Defaults,
    kinds_failure: &Mutex<Option<Problem>>,
    sink: &mpsc::Sender<Option<String>>,
    on_progress: impl Fn(ImportProgress) + Clone + Send + Sync + 'static,
) -> Result<(), Problem> {
    let piped = copy_if_piped(&source.path)?;
    let path = piped.as_ref().map_or(&*source.path, |copy| copy.path());
    let name = source.name();
    let mut file = DataFile::named(path, name, source.encoding)?;
    let bytes = path.metadata().map_or(0, |found| found.len());
    on_progress(ImportProgress::Opened { bytes, guess: file.guess.clone() });
    let on_read = on_progress.clone();
    file.progress = Some(Arc::new(move |bytes| on_read(ImportProgress::Read(bytes))));

    let mut piece = String::from("[");
    let mut separator = "";
    files::read(&file, defaults, |entry| {
        piece += separator;
        piece += &entry.to_request();
        separator = ",\n";
        if piece.len() >= PIECE_BYTES && sink.blocking_send(Some(std::mem::take(&mut piece))).is_err() {
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    })?;
    if let Some(failure) = lock(kinds_failure).take() {
        return Err(failure);
    }
    for warning in file.take_warnings() {
        on_progress(ImportProgress::Warning(warning));
    }
    if sink.blocking_send(Some(piece + "]")).is_ok() {
        sink.blocking_send(None).ok();
    }
    on_progress(ImportProgress::Sent);
    Ok(())
}

/// The body of an import. If `pieces` ends before its `None`, the body ends in an error, and the authority writes nothing.
fn body_of(pieces: mpsc::Receiver<Option<String>>) -> Body {
    Body::from_stream(stream::unfold(pieces, async |mut pieces| {
        let piece = match tokio::time::timeout(KEEP_ALIVE_INTERVAL, pieces.recv()).await {
            Ok(Some(piece)) => Ok(piece?),
            Ok(None) => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
            Err(_) => Ok(" ".into()),
        };
        Some((piece, pieces))
    }))
}

impl ImportFile {
    /// Its name in messages.
    fn name(&self) -> &Path {
        if self.path == Path::new("-") { Path::new("standard input") } else { &self.path }
    }
}

impl ServerClient {
    /// What a file may leave unsaid, given the names that the authority has. If the file needs the kinds of value that
    /// the policies expect, and asking for them fails, the cause is put in `kinds_failure`.
    async fn defaults(
        &self,
        file: &ImportFile,
        kinds_failure: Arc<Mutex<Option<Problem>>>,
    ) -> Result<Defaults, Problem> {
        let reply = self.send(Method::GET, "/v1/names", Body::empty()).await?;
        let client = self.clone();
        let runtime = tokio::runtime::Handle::current();
        let kinds = move || {
            runtime.block_on(client.expected_kinds()).unwrap_or_else(|failure| {
                *lock(&kinds_failure) = Some(failure);
                Vec::new()
            })
        };
        Ok(Defaults {
            type_name: file.type_name.clone(),
            names: self.read_json(reply).await?,
            id_column: file.id_column.clone(),
            kinds: Arc::new(kinds),
            may_be_document: true,
        })
    }

    async fn expected_kinds(&self) -> Result<Vec<ExpectedKind>, Problem> {
        let reply = self.send(Method::GET, "/v1/kinds", Body::empty()).await?;
        // An authority of the first release has no such route.
        if reply.status() == StatusCode::NOT_FOUND { Ok(Vec::new()) } else { self.read_json(reply).await }
    }

    /// Imports a file. The request goes out before the file is read, since the import leaves standing only the writes
    /// that are acknowledged after the authority has heard of it, and a pipe may take minutes to fill.
    pub async fn import(
        &self,
        file: ImportFile,
        options: &ImportOptions,
        on_progress: impl Fn(ImportProgress) + Clone + Send + Sync + 'static,
    ) -> Result<ImportReport, Problem> {
        let kinds_failure = Arc::new(Mutex::new(None));
        let defaults = self.defaults(&file, kinds_failure.clone()).await?;
        let name = file.name().to_owned();
        let (sink, pieces) = mpsc::channel(2);
        let on_reading = on_progress.clone();
        let reading = tokio::task::spawn_blocking(move || {
            send_pieces(&file, &defaults, &kinds_failure, &sink, on_reading)
        });
        let target = format!("/v1/entities?{}", options.to_query());
        let reply = self.send(Method::POST, &target, body_of(pieces)).await;
        let outcome = match reply {
            Ok(reply) => self.read_import_reply(reply, &name).await,
            Err(problem) => Err(problem),
        };
        // A fault that we found in the file comes first, since it is why the request failed.
        reading.await.map_err(Problem::new)??;
        let report = outcome?;
        for ImportWarning { detail, line } in &report.warnings {
            let location = Location { path: name.clone(), line: *line, column: None };
            on_progress(ImportProgress::Warning(Problem::located(location, detail).warning()));
        }
        Ok(report)
    }

    async fn read_import_reply(&self, reply: Response<Body>, name: &Path) -> Result<ImportReport, Problem> {
        if reply.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == ImportRefusal::MEDIA_TYPE) {
            let refusal: ImportRefusal = self.parse(reply.into_body()).await?;
            return Err(refusal.in_file(name));
        }
        self.read_json(reply).await
    }

    /// Fetches an export into a temporary file, so that no one takes a part of it for the whole. `on_piece` is told the
    /// size of each piece that comes.
    pub async fn export(&self, type_name: Option<String>, on_piece: impl Fn(u64)) -> Result<Export, Problem> {
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(type_name.map(|name| ("type", name)))
            .finish();
        let reply = self.send(Method::GET, &format!("/v1/entities?{query}"), Body::empty()).await?;
        let mut pieces = self.expect_success(reply).await?.into_data_stream();
        let mut export = Export { copy: NamedTempFile::new().map_err(no_scratch)?, is_empty: true };
        while let Some(piece) = pieces.next().await {
            let piece = piece.map_err(|error| Problem::new(format_args!("the export broke off: {error}")))?;
            export.copy.write_all(&piece).map_err(no_scratch)?;
            export.is_empty &= piece.is_empty();
            on_piece(piece.len() as u64);
        }
        Ok(export)
    }
}

impl Export {
    /// Writes the export in a format, and returns how many entities it has. `on_progress` is told the bytes read so far.
    pub fn write(
        &self,
        format: Format,
        output: &mut dyn Write,
        on_progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<u64, Problem> {
        let mut file = DataFile::named(self.copy.path(), Path::new("the export"), None)?;
        file.progress = Some(Arc::new(on_progress));
        files::write((!self.is_empty).then_some(&file), format, &mut io::BufWriter::new(output))
    }

    /// Writes the export to a file, which is replaced only once all of it is on the disk.
    pub fn save(
        &self,
        format: Format,
        path: &Path,
        on_progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<u64, Problem> {
        let failed = |error| Problem::in_file(path, error);
        let mut file = NamedTempFile::new_in(path.parent().unwrap_or(Path::new(""))).map_err(failed)?;
        let entities = self.write(format, &mut file, on_progress)?;
        file.as_file().sync_all().map_err(failed)?;
        file.persist(path).map_err(|error| failed(error.error))?;
        Ok(entities)
    }
}
