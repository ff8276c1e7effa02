//! `authproxy.so`: asks a server whether each request may go on, even one that the cache could answer.

use ringroad_plugins::{Bytes, Flow, Hook, Hooks, Plugin, Request, Response, Result, Setup, Transaction};

use crate::options::leading_number;
use crate::syntax::{options, warn_of_argument};

const OPTIONS: [&str; 6] = [
    "--auth-transform =",
    "--auth-host =",
    "--auth-port =",
    "--force-cacheability",
    "--cache-internal",
    "--forward-header-prefix =",
];
/// Marks the plugin's own requests. No client can send such a name.
const OWN_MARK: &str = "@AuthProxy";

#[derive(Default)]
pub struct AuthProxy {
    question: Question,
    host: String,
    port: u16,
    /// Whether responses are cached although their requests have `Authorization`.
    ignores_credentials: bool,
    caches_answers: bool,
    /// The answer's headers that begin with this are given to the origin.
    forwarded_prefix: Option<String>,
}

#[derive(Default, PartialEq)]
enum Question {
    /// The same request, to the host that authorises.
    #[default]
    Redirect,
    /// A HEAD to the origin.
    Head,
    /// A GET of the first byte, to the origin.
    Range,
}

impl AuthProxy {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let mut plugin = Self { host: "127.0.0.1".into(), ..Self::default() };
        for (name, value) in options(setup, &OPTIONS)? {
            match (name, &*value.to_ascii_lowercase()) {
                ("--auth-transform", "redirect") => plugin.question = Question::Redirect,
                ("--auth-transform", "head") => plugin.question = Question::Head,
                ("--auth-transform", "range") => plugin.question = Question::Range,
                ("--auth-transform", _) => {
                    return Err(format!("expected redirect, head or range, not {value:?}").into());
                }
                ("--auth-host", "") => {}
                ("--auth-host", host) => plugin.host = host.into(),
                ("--auth-port", _) => plugin.port = leading_number(value, 0..=u16::MAX, |why| setup.warn(why))?,
                ("--force-cacheability", _) => plugin.ignores_credentials = true,
                ("--cache-internal", _) => plugin.caches_answers = true,
                ("--forward-header-prefix", prefix) => plugin.forwarded_prefix = Some(prefix.into()),
                _ => warn_of_argument(setup, value),
            }
        }
        ringroad_plugins::Url::parse("http://host/")?.set_host(&plugin.host)?;
        Ok(plugin)
    }

    fn is_forwarded(&self, name: &[u8]) -> bool {
        let prefix = self.forwarded_prefix.as_deref().filter(|prefix| !prefix.is_empty());
        prefix.is_some_and(|prefix| name.to_ascii_lowercase().starts_with(prefix.as_bytes()))
    }

    fn question_about(&self, asked: &Request) -> Result<Request> {
        let mut request = asked.clone();
        match self.question {
            Question::Redirect => {
                request.url.set_host(&self.host)?;
                request.url.set_port(if self.port == 0 { asked.url.port() } else { self.port });
                request.fields.set("Host", request.url.authority())?;
            }
            Question::Head => request.set_method("HEAD")?,
            Question::Range => {
                request.set_method("GET")?;
                request.fields.set("Range", "bytes=0-0")?;
            }
        }
        request.fields.remove("Expect");
        request.fields.set("Cache-Control", "no-cache")?;
        request.fields.set(OWN_MARK, "1")?;
        Ok(request)
    }
}

impl Plugin for AuthProxy {
    fn hooks(&self) -> Hooks {
        Hook::PostRemap.into()
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        if transaction.request().fields.has(OWN_MARK) {
            return Ok(Flow::Continue);
        }
        // The origin will take these for the word of the server that authorises.
        transaction.request_mut().fields.retain(|name, _| !self.is_forwarded(name));
        let request = self.question_about(&transaction.request())?;
        let (core, client) = (transaction.core(), Some(transaction.client()));
        let answer = match self.caches_answers {
            true => core.fetch(request, Bytes::new(), client).await,
            false => core.fetch_past_cache(request, Bytes::new(), client).await,
        };
        let Ok((answer, _)) = answer else {
            transaction.set_error_body("text/plain", "authorization denied\n");
            transaction.set_status(403);
            return Ok(Flow::Refuse);
        };
        if !(200..300).contains(&answer.status()) {
            return refuse_with(transaction, answer);
        }
        for (name, value) in answer.fields.iter().filter(|(name, _)| self.is_forwarded(name)) {
            transaction.request_mut().fields.append(name, value)?;
        }
        if self.ignores_credentials {
            transaction.override_record("proxy.config.http.cache.ignore_authentication", "1")?;
        }
        Ok(Flow::Continue)
    }
}

/// The client gets the answer's head, which may hold a challenge or a redirect, and no body.
fn refuse_with(transaction: &Transaction, mut answer: Response) -> Result<Flow> {
    transaction.set_status(answer.status());
    transaction.set_error_body("text/plain", "");
    answer.fields.remove("Content-Encoding");
    transaction.on(Hook::SendResponse, async move |transaction| {
        let mut response = transaction.response_mut().ok_or("there is no response")?;
        response.fields.retain(|name, _| !answer.fields.has(name));
        answer.fields.iter().try_for_each(|(name, value)| response.fields.append(name, value))?;
        Ok(Flow::Continue)
    })?;
    Ok(Flow::Refuse)
}
