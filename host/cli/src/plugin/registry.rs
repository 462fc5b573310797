//! Downloads, and OCI registries with plugins in the CNCF's Wasm artifact layout.

use std::fmt::Display;
use std::net::IpAddr;
use std::time::Duration;

use attrium_model::json::{self, quoted};
use attrium_runtime::MAX_COMPONENT_BYTES;
use attrium_transport::{Client, MAX_BODY_BYTES};
use axum::body::Bytes;
use axum::http::{HeaderName, Method, Request, Response, StatusCode, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use docker_credential::DockerCredential;
use serde_json::{Value, json};
use url::Url;

use super::{digest, is_digest};

const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
const CONFIG: &str = "application/vnd.wasm.config.v0+json";
const LAYER: &str = "application/wasm";
const MAX_REDIRECTS: usize = 5;
/// For all of a download or an upload.
pub const TRANSFER_TIME: Duration = Duration::from_secs(120);
const MAX_BYTES: usize = MAX_COMPONENT_BYTES as usize;

type Answer = Response<Vec<u8>>;

/// `HOST/REPOSITORY`, with `:TAG` or `@sha256:…`.
#[derive(Clone, Debug, PartialEq)]
pub struct Reference {
    host: String,
    repository: String,
    /// A tag, or the manifest's digest.
    version: String,
    /// That of the repository, with a slash at the end.
    url: Url,
}

impl std::str::FromStr for Reference {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = || {
            let (host, rest) = text.strip_prefix("oci://").unwrap_or(text).split_once('/')?;
            let (named, pin) = rest.split_once('@').map_or((rest, None), |(named, pin)| (named, Some(pin)));
            let (repository, tag) = named.split_once(':').unwrap_or((named, "latest"));
            let is_word = |word: &str| {
                word.starts_with(|c: char| c.is_ascii_alphanumeric())
                    && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
            };
            let origin = Url::parse(&format!(
                "https://{}",
                if host == "docker.io" { "registry-1.docker.io" } else { host }
            ))
            .ok()?;
            let is_local = origin.host_str().is_some_and(|name| {
                name == "localhost"
                    || name
                        .trim_matches(['[', ']'])
                        .parse::<IpAddr>()
                        .is_ok_and(|address| address.is_loopback())
            });
            let fits = (is_local || host.contains(['.', ':']))
                && !host.contains(['@', '?', '#', '\\'])
                && repository.split('/').all(is_word)
                && repository == repository.to_lowercase()
                && is_word(tag)
                && pin.is_none_or(is_digest);
            let url = if is_local { Url::parse(&format!("http://{host}")).ok()? } else { origin }
                .join(&format!("/v2/{repository}/"))
                .ok()?;
            fits.then(|| Self {
                host: host.into(),
                repository: repository.into(),
                version: pin.unwrap_or(tag).into(),
                url,
            })
        };
        read().ok_or("expected a registry, a repository in lower case and a tag, like registry.example.com/team/policy:1.0")
    }
}

impl Display for Reference {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{}/{}{}{}",
            self.host,
            self.repository,
            if self.is_pinned() { '@' } else { ':' },
            self.version
        )
    }
}

impl Reference {
    pub fn is_pinned(&self) -> bool {
        is_digest(&self.version)
    }

    /// The last part of its repository.
    pub fn name(&self) -> &str {
        self.repository.rsplit('/').next().unwrap_or_default()
    }
}

/// Follows redirects of a GET. `authorization` goes only to the origin that it is given with.
async fn send(
    client: &Client,
    method: Method,
    mut url: Url,
    (authorization, origin): (Option<&str>, &Url),
    (media_type, body): (&str, Bytes),
    limit: usize,
) -> Result<Answer, String> {
    for _ in 0..=MAX_REDIRECTS {
        let credentials = authorization
            .filter(|_| url.origin() == origin.origin())
            .map(|value| (header::AUTHORIZATION, value));
        let length = body.len().to_string();
        let content: &[(HeaderName, &str)] = if method == Method::GET {
            &[(header::ACCEPT, media_type)]
        } else {
            &[(header::CONTENT_TYPE, media_type), (header::CONTENT_LENGTH, &length)]
        };
        let request = content
            .iter()
            .chain(&credentials)
            .fold(Request::builder().method(&method).uri(url.as_str()), |request, (name, value)| {
                request.header(name, *value)
            });
        let answer = client.download(request.body(body.clone().into()), limit, TRANSFER_TIME).await?;
        if method != Method::GET || !answer.status().is_redirection() {
            return Ok(answer);
        }
        url = location(&answer, &url)?;
    }
    Err(format!("there were more than the limit of {MAX_REDIRECTS} redirects"))
}

fn location(answer: &Answer, asked: &Url) -> Result<Url, String> {
    onward(asked, answer.headers().get(header::LOCATION).and_then(|value| value.to_str().ok()))
}

fn onward(from: &Url, to: Option<&str>) -> Result<Url, String> {
    to.and_then(|to| from.join(to).ok())
        .filter(|to| ["https", from.scheme()].contains(&to.scheme()))
        .ok_or("it points to no URL, or from https to http".into())
}

fn expect_success(answer: Answer) -> Result<Answer, String> {
    if answer.status().is_success() {
        return Ok(answer);
    }
    let said = json::parse(answer.body())
        .ok()
        .and_then(|body| Some(format!(", {}", quoted(body.pointer("/errors/0/message")?.as_str()?))));
    Err(format!("it answered {}{}", answer.status(), said.unwrap_or_default()))
}

pub async fn download(client: &Client, url: &Url) -> Result<Vec<u8>, String> {
    expect_success(
        send(client, Method::GET, url.clone(), (None, url), ("*/*", Bytes::new()), MAX_BYTES).await?,
    )
    .map(Answer::into_body)
}

pub struct Registry<'a> {
    client: &'a Client,
    reference: &'a Reference,
    authorization: Option<String>,
}

impl<'a> Registry<'a> {
    pub fn new(client: &'a Client, reference: &'a Reference) -> Self {
        Self { client, reference, authorization: None }
    }

    /// `held` is a copy, which spares the download if it is still the one.
    pub async fn pull(&mut self, held: Option<&[u8]>) -> Result<Vec<u8>, String> {
        let version = &self.reference.version;
        let text = self
            .call(Method::GET, &format!("manifests/{version}"), (MANIFEST, Bytes::new()), MAX_BODY_BYTES)
            .await?
            .into_body();
        if self.reference.is_pinned() && digest(&text) != *version {
            return Err("its manifest does not have that digest".into());
        }
        let manifest = json::parse(&text).unwrap_or_default();
        let layers = manifest.get("layers").and_then(Value::as_array).into_iter().flatten();
        let layers = layers
            .filter(|layer| layer.get("mediaType").is_some_and(|kind| kind == LAYER))
            .filter_map(|layer| layer.get("digest")?.as_str().filter(|text| is_digest(text)));
        let [layer] = Vec::from_iter(layers)[..] else {
            return Err(format!("it is no Wasm artifact, with one layer of the type {LAYER}"));
        };
        let bytes = match held.filter(|held| digest(held) == layer) {
            Some(held) => held.into(),
            None => self
                .call(Method::GET, &format!("blobs/{layer}"), ("*/*", Bytes::new()), MAX_BYTES)
                .await?
                .into_body(),
        };
        if digest(&bytes) == layer {
            Ok(bytes)
        } else {
            Err("its content does not have the digest that its manifest gives".into())
        }
    }

    /// Returns the reference that pins it. A core module has no `names` of imports and exports.
    pub async fn push(
        &mut self,
        plugin: Vec<u8>,
        names: Option<[Vec<String>; 2]>,
    ) -> Result<Reference, String> {
        let os = if names.is_some() { "wasip2" } else { "wasip1" };
        let mut config = serde_json::Map::from_iter(
            [("architecture", json!("wasm")), ("os", json!(os)), ("layerDigests", json!([digest(&plugin)]))]
                .map(|(name, value)| (name.into(), value)),
        );
        config.extend(
            names.map(|[imports, exports]| {
                ("component".into(), json!({"imports": imports, "exports": exports}))
            }),
        );
        let (config, layer) =
            (self.upload(CONFIG, json!(config).to_string().into()).await?, self.upload(LAYER, plugin).await?);
        let manifest =
            json!({"schemaVersion": 2, "mediaType": MANIFEST, "config": config, "layers": [layer]})
                .to_string();
        let version = digest(manifest.as_bytes());
        self.call(
            Method::PUT,
            &format!("manifests/{}", self.reference.version),
            (MANIFEST, manifest.into()),
            MAX_BODY_BYTES,
        )
        .await?;
        Ok(Reference { version, ..self.reference.clone() })
    }

    /// Returns its descriptor.
    async fn upload(&mut self, media_type: &str, bytes: Vec<u8>) -> Result<Value, String> {
        const BLOB: &str = "application/octet-stream";
        let descriptor = json!({"mediaType": media_type, "digest": digest(&bytes), "size": bytes.len()});
        let mut url = location(
            &self.call(Method::POST, "blobs/uploads/", (BLOB, Bytes::new()), MAX_BODY_BYTES).await?,
            &self.reference.url,
        )?;
        url.query_pairs_mut().append_pair("digest", &digest(&bytes));
        self.call(Method::PUT, url.as_str(), (BLOB, bytes.into()), MAX_BODY_BYTES).await.map(|_| descriptor)
    }

    async fn call(
        &mut self,
        method: Method,
        path: &str,
        content: (&str, Bytes),
        limit: usize,
    ) -> Result<Answer, String> {
        let (client, base) = (self.client, &self.reference.url);
        let url = onward(base, Some(path))?;
        let answer = send(
            client,
            method.clone(),
            url.clone(),
            (self.authorization.as_deref(), base),
            content.clone(),
            limit,
        )
        .await?;
        if answer.status() != StatusCode::UNAUTHORIZED {
            return expect_success(answer);
        }
        let again = async {
            self.authorization = self.sign_in(&answer).await?;
            expect_success(
                send(client, method, url, (self.authorization.as_deref(), base), content, limit).await?,
            )
        };
        again.await.map_err(|cause| {
            format!("{cause}; credentials are those of `docker login {}`", self.reference.host)
        })
    }

    /// Meets a challenge, with Docker's stored credentials if there are any.
    async fn sign_in(&self, refusal: &Answer) -> Result<Option<String>, String> {
        let host = if self.reference.host == "docker.io" {
            "https://index.docker.io/v1/"
        } else {
            &self.reference.host
        }
        .to_owned();
        let basic = match tokio::task::spawn_blocking(move || docker_credential::get_credential(&host)).await
        {
            Ok(Ok(DockerCredential::UsernamePassword(user, password))) => {
                Some(format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
            }
            _ => None,
        };
        let challenges = refusal
            .headers()
            .get_all(header::WWW_AUTHENTICATE)
            .iter()
            .filter_map(|value| http_auth::parse_challenges(value.to_str().ok()?).ok());
        let Some(bearer) =
            challenges.flatten().find(|challenge| challenge.scheme.eq_ignore_ascii_case("bearer"))
        else {
            return Ok(basic);
        };
        let parameter = |name: &str| {
            bearer
                .params
                .iter()
                .find(|(key, _)| key.eq_ignore_ascii_case(name))
                .map(|(_, value)| value.to_unescaped())
        };
        let mut realm = onward(&self.reference.url, parameter("realm").as_deref())?;
        realm
            .query_pairs_mut()
            .extend_pairs(["service", "scope"].into_iter().filter_map(|name| Some((name, parameter(name)?))));
        let answer = send(
            self.client,
            Method::GET,
            realm.clone(),
            (basic.as_deref(), &realm),
            ("application/json", Bytes::new()),
            MAX_BODY_BYTES,
        )
        .await?;
        let granted = json::parse(expect_success(answer)?.body()).unwrap_or_default();
        Ok(["token", "access_token"]
            .iter()
            .find_map(|name| Some(format!("Bearer {}", granted.get(name)?.as_str()?))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_registry_on_this_machine_is_reached_without_tls() {
        let url = |text: &str| {
            text.parse::<Reference>().map(|reference| format!("{}{}", reference.url, reference.version)).ok()
        };
        assert_eq!(url("oci://r.example/a/b:1.0").as_deref(), Some("https://r.example/v2/a/b/1.0"));
        assert_eq!(url("localhost:5000/a").as_deref(), Some("http://localhost:5000/v2/a/latest"));
        assert_eq!(url("127.0.0.1.example/a").as_deref(), Some("https://127.0.0.1.example/v2/a/latest"));
        for wrong in [
            "team/policy",
            "r.example/../a",
            "r.example/A",
            "u:p@r.example/a",
            "r.example/a@sha256:12",
            "r.example/a:",
            "https://r.example/a",
        ] {
            assert_eq!(url(wrong), None, "{wrong}");
        }
    }
}
