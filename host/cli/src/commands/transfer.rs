//! `attrium import` and `attrium export`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use attrium_authority::IMPORT;
use attrium_authority::files::{self, Defaults, Format};
use attrium_model::{Encoding, Problem, Source, text};
use attrium_transport::{Client, tls};
use axum::body::{Body, BodyDataStream};
use axum::http::{Method, Request, StatusCode, header};
use clap::{Args, ValueEnum};
use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use tempfile::NamedTempFile;
use tokio::sync::mpsc;

use crate::config::Url;
use crate::report::{Failure, count, say, show};
use crate::state::{ADMIN_TOKEN, State};

const PIECE_BYTES: usize = 256 << 10;

#[derive(Args)]
struct Remote {
    /// The authority, or a sidecar that holds its own
    #[arg(long, value_name = "URL")]
    authority: Url,
    /// Its state folder, which has the admin token, unless ATTRIUM_ADMIN_TOKEN is set
    #[arg(long, value_name = "FOLDER", default_value = ".attrium")]
    state: PathBuf,
    /// A PEM file of certificates to trust [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

#[derive(Args)]
pub struct Import {
    /// JSON, JSON Lines, Cedar's entities or CSV; - is standard input
    #[arg(value_parser = crate::config::input())]
    file: PathBuf,
    #[command(flatten)]
    remote: Remote,
    /// The type of entities that have none
    #[arg(long = "type", value_name = "TYPE")]
    type_name: Option<String>,
    /// Keep the attributes that the file does not name
    #[arg(long)]
    merge: bool,
    /// The file's code page, such as windows-1250 [default: found from the file]
    #[arg(long, value_name = "NAME", value_parser = |name: &str| Encoding::for_label_no_replacement(name.as_bytes()).ok_or("there is no such encoding"))]
    encoding: Option<&'static Encoding>,
}

#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    remote: Remote,
    /// Only entities of this type
    #[arg(long = "type", value_name = "TYPE")]
    type_name: Option<String>,
    /// The form to write [default: by the output's extension, or json]
    #[arg(long)]
    format: Option<FormatName>,
    /// A file, which is replaced only by a whole export [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum FormatName {
    Json,
    Jsonl,
    Cedar,
    Csv,
}

impl Remote {
    async fn call(&self, method: Method, target: &str, body: Body) -> Result<BodyDataStream, Problem> {
        let unset = || {
            Problem::new(format_args!("{} is not set", ADMIN_TOKEN.variable))
                .help("set it, or name the authority's .attrium folder with --state")
        };
        let (token, url) =
            (State(self.state.clone()).find(&ADMIN_TOKEN)?.ok_or_else(unset)?, self.authority.0.to_string());
        let request = Request::builder().method(method).uri(format!("{}{target}", url.trim_end_matches('/')));
        let request = request
            .header(header::AUTHORIZATION, format!("Bearer {token}"))
            .body(body)
            .map_err(Problem::new)?;
        let answer = Client::for_documents(tls::trust(self.ca.as_deref())?).send(request).await;
        let (head, body) =
            answer.map_err(|cause| Problem::new(format_args!("{url} gave no answer: {cause}")))?.into_parts();
        if head.status == StatusCode::OK {
            return Ok(Body::new(body).into_data_stream());
        }
        let said = axum::body::to_bytes(Body::new(body), 16 << 10).await.unwrap_or_default();
        Err(Problem::new(match String::from_utf8_lossy(&said).trim() {
            said if said.starts_with(&format!("{IMPORT}:")) => said.into(),
            said => format!("{url} answered {}: {said}", head.status),
        }))
    }

    async fn json<T: serde::de::DeserializeOwned>(
        &self,
        method: Method,
        target: &str,
        body: Body,
    ) -> Result<T, Problem> {
        let answer =
            axum::body::to_bytes(Body::from_stream(self.call(method, target, body).await?), 16 << 20).await;
        let answer = answer.ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        answer.ok_or_else(|| {
            Problem::new(format_args!("{} did not answer as an authority does", self.authority.0))
        })
    }
}

/// It shows only on a terminal.
fn progress_bar(template: &str, doing: &'static str) -> ProgressBar {
    let bar = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()));
    bar.enable_steady_tick(Duration::from_millis(200));
    bar.with_message(doing).with_finish(indicatif::ProgressFinish::AndClear)
}

fn no_scratch(error: io::Error) -> Problem {
    Problem::new(format_args!("cannot write a temporary file: {error}"))
}

pub async fn import(Import { file, remote, type_name, merge, encoding }: Import) -> Result<(), Failure> {
    // A file is read more than once, so what comes through a pipe is kept first.
    let is_input = file == Path::new("-");
    let piped =
        (is_input || file.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir())).then(|| {
            let mut copy = NamedTempFile::new()?;
            if is_input {
                io::copy(&mut io::stdin(), &mut copy)
            } else {
                io::copy(&mut std::fs::File::open(&file)?, &mut copy)
            }
            .map(|_| copy)
        });
    let piped = piped.transpose().map_err(no_scratch)?;
    let (path, name) = (
        piped.as_ref().map_or(&*file, NamedTempFile::path),
        if is_input { Path::new("standard input") } else { &file },
    );
    let mut source = Source::named(path, name, encoding)?;
    source
        .guess
        .iter()
        .for_each(|guess| show(&Problem::new(guess).help("if that is wrong, give --encoding").warning()));
    let defaults = Defaults { type_name, names: remote.json(Method::GET, "/v1/names", Body::empty()).await? };

    let bar = progress_bar("{msg} {wide_bar} {bytes} of {total_bytes}, {elapsed}", "Reading");
    bar.set_length(path.metadata().map_or(0, |found| found.len()));
    let (shown, (sink, pieces)) = (bar.clone(), mpsc::channel(2));
    source.progress = Some(Arc::new(move |bytes| shown.set_position(bytes)));
    let reading = tokio::task::spawn_blocking(move || {
        let (mut piece, mut separator) = (String::from("["), "");
        files::read(&source, &defaults, |entry| {
            piece.extend([std::mem::replace(&mut separator, ",\n"), &entry.to_request()]);
            piece.len() < PIECE_BYTES || sink.blocking_send(Some(std::mem::take(&mut piece))).is_ok()
        })?;
        bar.set_message("Writing");
        sink.blocking_send(Some(piece + "]")).and_then(|()| sink.blocking_send(None)).ok();
        Ok::<_, Problem>(bar)
    });
    // A fault in the file ends the body in an error, and the authority then writes nothing.
    let body = Body::from_stream(stream::unfold(pieces, async |mut pieces| {
        let piece = pieces.recv().await.ok_or_else(|| io::Error::from(io::ErrorKind::UnexpectedEof));
        Some((piece.transpose()?, pieces))
    }));
    let answer = remote
        .json::<serde_json::Value>(
            Method::POST,
            if merge { "/v1/entities?merge" } else { "/v1/entities" },
            body,
        )
        .await;
    reading.await.map_err(Problem::new)??.finish_and_clear();
    let answer = answer.map_err(|problem| match problem.one_line().strip_prefix(&format!("{IMPORT}:")) {
        Some(rest) => Problem::new(format_args!("{}:{rest}", name.display())),
        None => problem,
    })?;
    say(format_args!(
        "Imported {}.",
        count(answer.get("entities").and_then(|count| count.as_u64()).unwrap_or(0), "entity", "entities")
    ));
    Ok(())
}

pub async fn export(Export { remote, type_name, format, output }: Export) -> Result<(), Failure> {
    let is = |extension| output.as_ref().is_some_and(|output| text::has_extension(output, extension));
    let format = match format {
        Some(FormatName::Csv) | None if format.is_some() || is("csv") => Format::Csv,
        Some(FormatName::Jsonl) | None if format.is_some() || is("jsonl") || is("ndjson") => Format::Lines,
        Some(FormatName::Cedar) => Format::Cedar,
        _ => Format::Json,
    };
    let query = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(type_name.map(|name| ("type", name)))
        .finish();
    let mut pieces = remote.call(Method::GET, &format!("/v1/entities?{query}"), Body::empty()).await?;

    // Nothing is written until all has come, so that no one takes a part for the whole.
    let (mut copy, bar) = (
        NamedTempFile::new().map_err(no_scratch)?,
        progress_bar("{spinner} {msg} {bytes}, {elapsed}", "Fetching"),
    );
    while let Some(piece) = pieces.next().await {
        let piece = piece.map_err(|error| Problem::new(format_args!("the export broke off: {error}")))?;
        copy.write_all(&piece).map_err(no_scratch)?;
        bar.inc(piece.len() as u64);
    }
    let (mut source, is_empty, shown) =
        (Source::named(copy.path(), Path::new("the export"), None)?, bar.position() == 0, bar.clone());
    source.progress = Some(Arc::new(move |bytes| shown.set_position(bytes)));
    bar.set_message("Writing");
    let Some(path) = output else {
        // On one terminal the two would be mixed.
        if io::IsTerminal::is_terminal(&io::stdout()) {
            bar.finish_and_clear();
        }
        return Ok(
            files::write(&source, is_empty, format, &mut BufWriter::new(io::stdout().lock())).map(drop)?
        );
    };
    let failed = |error| Problem::in_file(&path, error);
    let mut file = NamedTempFile::new_in(path.parent().unwrap_or(Path::new(""))).map_err(failed)?;
    let entities = files::write(&source, is_empty, format, &mut BufWriter::new(&mut file))?;
    file.as_file().sync_all().and_then(|()| Ok(file.persist(&path)?)).map_err(failed)?;
    bar.finish_and_clear();
    say(format_args!("Exported {}.", count(entities, "entity", "entities")));
    Ok(())
}
