//! `esi.so`: Edge Side Includes. The cache keeps the template, and each client gets a page that is put together for it.

mod expression;
mod markup;
mod page;

use std::sync::Arc;

use ringroad_plugins::{
    Error, Flow, Hook, Hooks, Keep, Lookup, Pattern, Plugin, Response, Result, Setup, Transaction, Transform,
};

use crate::compress::{Coding, Effort};
use crate::options::{each_option, leading_number};
use crate::syntax::{lines, number, pattern, read_settings, warn_of_argument};

const OPTIONS: [&str; 10] = [
    "--private-response -p",
    "--disable-gzip-output -z",
    "--first-byte-flush -b",
    "--packed-node-support -n",
    "--handler-filename -f -handler =",
    "--max-doc-size -d =",
    "--max-inclusion-depth -i =",
    "--allowed-response-codes -r =",
    "--include-host-allow =",
    "--allow-private-include-hosts",
];
const MARK: &str = "X-Esi";
const TYPES: [&str; 5] =
    ["text/", "application/javascript", "application/x-javascript", "application/json", "multipart/mixed"];

pub struct Esi(Arc<Settings>);

pub struct Settings {
    is_private: bool,
    compresses: bool,
    /// Those that a template may read. `*` stands for all.
    cookies: Vec<String>,
    /// For one tag with all that it holds.
    largest_element_bytes: usize,
    deepest_inclusion: u32,
    /// Those of the responses that are processed.
    statuses: Vec<u16>,
    /// Those that includes may name. Without it, any that has a remap rule.
    hosts: Option<Pattern>,
}

/// A transaction has this once its reply is a page that has been put together.
struct Assembled;

impl Esi {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let (cookies, statuses) = Default::default();
        let (largest_element_bytes, deepest_inclusion) = (1 << 20, 3);
        let mut settings = Settings {
            is_private: false,
            compresses: true,
            cookies,
            largest_element_bytes,
            deepest_inclusion,
            statuses,
            hosts: None,
        };
        each_option(setup, &OPTIONS, |setup, name, value| {
            match name {
                "--private-response" => settings.is_private = true,
                "--disable-gzip-output" => settings.compresses = false,
                "--max-doc-size" => {
                    settings.largest_element_bytes = ringroad_config::parse_size(value)?.min(1 << 30) as usize
                }
                "--max-inclusion-depth" => {
                    settings.deepest_inclusion = leading_number(value, 0..=9, |why| setup.warn(why))?
                }
                "--allowed-response-codes" => {
                    settings.statuses =
                        value.split(',').map(|it| number(it.trim(), 100..=999)).collect::<Result<_>>()?;
                }
                "--include-host-allow" => {
                    let whole = pattern(value).and_then(|_| pattern(&format!("(?i)^(?:{value})$")));
                    settings.hosts = Some(whole.map_err(Error::in_guard)?);
                }
                // Includes go through the remap rules, which decide what can be reached.
                "--allow-private-include-hosts" => {}
                "--handler-filename" => {
                    for (number, line) in lines(&read_settings(setup, value)?) {
                        match line.split_once(char::is_whitespace) {
                            Some(("allowlistCookie" | "whitelistCookie", name)) => {
                                settings.cookies.push(name.trim().into())
                            }
                            _ => setup.warn_at(value, number, "handlers of special includes are not loaded"),
                        }
                    }
                }
                // A page is always sent as it is put together, and parsing is too quick to be worth storing.
                "--first-byte-flush" | "--packed-node-support" => {}
                _ => warn_of_argument(setup, value),
            }
            Ok(())
        })?;
        if settings.hosts.is_none() && setup.arguments().iter().any(|it| it.starts_with("--include-host")) {
            return Err("expected --include-host-allow=REGEX".into());
        }
        Ok(Self(Arc::new(settings)))
    }

    /// A transform that is `optional` lets a request for a range have one of a response that is no template.
    fn add_transforms(&self, transaction: &Transaction, is_optional: bool) -> Result<()> {
        let (settings, for_head) = (self.0.clone(), self.0.clone());
        let assemble = Transform::new(async move |transaction, input, output| {
            page::assemble(&settings, &transaction, input, output).await
        });
        let mut transforms =
            vec![assemble.with_head(move |transaction, response| for_head.take(transaction, response))];
        if self.0.compresses && Coding::Gzip.is_accepted(&transaction.request().fields) {
            let gzip = Transform::new(async |transaction, input, output| {
                Coding::Gzip.stream(Effort::USUAL, true, &transaction.core(), input, output).await
            });
            transforms.push(gzip.with_head(|transaction, response| {
                let takes = transaction.context::<Assembled>().is_some() && !response.fields.has("Content-Encoding");
                response.fields.set("Content-Encoding", "gzip").map(|()| takes)
            }));
        }
        for transform in transforms.into_iter().map(|transform| transform.keeping(Keep::Original)) {
            transaction.transform_response(if is_optional { transform.optional() } else { transform })?;
        }
        Ok(())
    }
}

impl Settings {
    fn is_template(&self, response: &Response) -> bool {
        let kind = response.fields.get("Content-Type").unwrap_or_default().to_ascii_lowercase();
        let status = if response.status() == 206 { 200 } else { response.status() };
        response.fields.has(MARK)
            && TYPES.iter().any(|start| kind.starts_with(start.as_bytes()))
            && (self.statuses.is_empty() || self.statuses.contains(&status))
    }

    /// Makes the template's head that of the page. How long the template may be kept says nothing about the page.
    fn take(&self, transaction: &Transaction, response: &mut Response) -> Result<bool> {
        if !self.is_template(response) {
            return Ok(false);
        }
        let (fields, kind) = (&mut response.fields, page::Kind::of);
        let kind = kind(fields)?;
        transaction.context_or(|| kind);
        transaction.context_or(|| Assembled);
        ["If-None-Match", "If-Modified-Since"].into_iter().for_each(|it| transaction.request_mut().fields.remove(it));
        let is_restriction =
            |it: &[u8]| ["private", "no-store", "no-cache"].iter().any(|own| it.eq_ignore_ascii_case(own.as_bytes()));
        let restrictions =
            fields.members("Cache-Control").filter(|it| is_restriction(it)).collect::<Vec<_>>().join(&b", "[..]);
        let of_template =
            [MARK, "Cache-Control", "CDN-Cache-Control", "Expires", "ETag", "Last-Modified", "Content-Encoding"];
        fields.retain(|name, _| {
            !name.starts_with(b"Mask-") && !of_template.iter().any(|it| name.eq_ignore_ascii_case(it.as_bytes()))
        });
        if self.is_private {
            fields.set("Expires", "-1")?;
            fields.set("Cache-Control", "max-age=0, private")?;
        } else if !restrictions.is_empty() {
            fields.set("Cache-Control", restrictions)?;
        }
        if self.compresses && !fields.members("Vary").any(|name| name.eq_ignore_ascii_case(b"Accept-Encoding")) {
            fields.append("Vary", "Accept-Encoding")?;
        }
        Ok(true)
    }
}

impl Plugin for Esi {
    fn hooks(&self) -> Hooks {
        Hook::CacheLookupComplete | Hook::ReadResponse | Hook::SendResponse
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        let is_template =
            |response: Option<std::cell::Ref<'_, Response>>| response.is_some_and(|it| self.0.is_template(&it));
        match hook {
            Hook::CacheLookupComplete if is_template(transaction.cached_response()) => {
                self.add_transforms(transaction, false)?
            }
            // The response may come from another request's fetch, and then no hook of this one reads it.
            Hook::CacheLookupComplete if transaction.lookup() != Some(Lookup::Fresh) => {
                self.add_transforms(transaction, true)?
            }
            Hook::ReadResponse if is_template(transaction.server_response()) => {
                self.add_transforms(transaction, false)?
            }
            Hook::SendResponse if transaction.context::<Assembled>().is_some() => {
                transaction.response_mut().into_iter().for_each(|mut response| response.fields.remove("Age"));
            }
            // No client may see a part of a template.
            Hook::SendResponse
                if transaction.response().is_some_and(|it| it.status() == 206 && self.0.is_template(&it)) =>
            {
                transaction.set_status(503);
            }
            _ => {}
        }
        Ok(Flow::Continue)
    }
}
