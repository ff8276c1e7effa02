//! `statichit.so`: answers with a file, or with the files of a folder.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ringroad_plugins::{Bytes, Flow, Hook, Hooks, Metric, Plugin, Response, Result, Scope, Setup, Transaction};

use crate::generator::http_date_now;
use crate::options::{each_option, leading_number};
use crate::syntax::{expect_scope, warn_of_argument};

const OPTIONS: [&str; 6] = [
    "--file-path -f =",
    "--mime-type -m =",
    "--max-age -a =",
    "--failure-code -c =",
    "--success-code -s =",
    "--disable-exact -d",
];
const LARGEST_FILE_BYTES: u64 = 16 << 20;

pub struct StaticHit(Arc<Settings>);

struct Settings {
    path: PathBuf,
    is_folder: bool,
    content_type: String,
    max_age_seconds: u32,
    statuses: (u16, u16),
    takes_any_path: bool,
    responses: Metric,
    bytes: Metric,
}

impl StaticHit {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Rule)?;
        let (mut path, mut content_type, mut max_age_seconds) = (None, "text/plain", 0);
        let (mut statuses, mut takes_any_path) = ((200, 404), false);
        each_option(setup, &OPTIONS, |setup, name, value| {
            match name {
                "--file-path" => path = Some(setup.path(value)),
                "--mime-type" => content_type = value,
                "--max-age" => max_age_seconds = leading_number(value, 0..=u32::MAX, |why| setup.warn(why))?,
                "--success-code" => statuses.0 = leading_number(value, 200..=999, |why| setup.warn(why))?,
                "--failure-code" => statuses.1 = leading_number(value, 200..=999, |why| setup.warn(why))?,
                "--disable-exact" => takes_any_path = true,
                _ => warn_of_argument(setup, value),
            }
            Ok(())
        })?;
        let path = path.ok_or("expected --file-path")?;
        let (responses, bytes) =
            (Metric::named("statichit.response_count")?, Metric::named("statichit.response_bytes")?);
        let (is_folder, content_type) = (path.is_dir(), content_type.into());
        let settings =
            Settings { path, is_folder, content_type, max_age_seconds, statuses, takes_any_path, responses, bytes };
        Ok(Self(Arc::new(settings)))
    }
}

impl Settings {
    /// No path and no link leads out of a folder.
    fn read(&self, path: &[u8]) -> Option<Vec<u8>> {
        let name: Vec<u8> = percent_encoding::percent_decode(path.strip_prefix(b"/")?).collect();
        let base = self.path.canonicalize().ok()?;
        let file = if self.is_folder {
            base.join(Path::new(OsStr::from_bytes(&name))).canonicalize().ok()?
        } else {
            base.clone()
        };
        // Opening anything but a regular file could wait for ever.
        let is_fit =
            file.starts_with(&base) && file.metadata().is_ok_and(|it| it.is_file() && it.len() <= LARGEST_FILE_BYTES);
        let mut content = Vec::new();
        is_fit.then(|| File::open(file).ok())??.take(LARGEST_FILE_BYTES).read_to_end(&mut content).ok()?;
        Some(content)
    }

    fn respond(&self, content: Option<Vec<u8>>) -> Result<(Response, Bytes)> {
        let mut response = Response::new(if content.is_some() { self.statuses.0 } else { self.statuses.1 });
        self.responses.add(1);
        let Some(content) = content else { return Ok((response, Bytes::new())) };
        self.bytes.add(content.len() as i64);
        if self.max_age_seconds > 0 {
            response.fields.set("Cache-Control", format!("max-age={}", self.max_age_seconds))?;
            response.fields.set("Last-Modified", http_date_now()?)?;
        } else {
            response.fields.set("Cache-Control", "no-cache")?;
        }
        response.fields.set("Content-Type", &self.content_type)?;
        Ok((response, content.into()))
    }
}

impl Plugin for StaticHit {
    fn hooks(&self) -> Hooks {
        Hook::Remap.into()
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        let settings = self.0.clone();
        if transaction.status().is_some() {
            return Ok(Flow::Continue);
        } else if !settings.takes_any_path && !settings.is_folder && transaction.request().url.path() != b"/" {
            transaction.set_status(404);
            return Ok(Flow::Continue);
        }
        let answer = async move |transaction: Transaction, request: ringroad_plugins::Request, _| {
            if !matches!(request.method(), "GET" | "HEAD") {
                return Ok((Response::new(405), Bytes::new().into()));
            }
            let (own, path) = (settings.clone(), request.url.path().to_vec());
            let (response, body) = settings.respond(transaction.core().blocking(move || own.read(&path)).await?)?;
            Ok((response, body.into()))
        };
        if self.0.max_age_seconds > 0 {
            transaction.intercept_server(answer)?
        } else {
            transaction.intercept(answer)?
        }
        Ok(Flow::Continue)
    }
}
