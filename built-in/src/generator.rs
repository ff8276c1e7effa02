//! `generator.so`: stands for an origin that has a body of any size, for tests.

use std::time::Duration;

use ringroad_plugins::{
    Bytes, Flow, Hook, Hooks, Metric, Plugin, Reader, Request, Response, Result, Setup, Transaction,
};

static BLOCK: [u8; 32 << 10] = [b'x'; 32 << 10];
const USUAL_MAX_AGE_SECONDS: u64 = 24 * 3600;

#[derive(Clone)]
pub struct Generator {
    responses: Metric,
    bytes: Metric,
}

impl Generator {
    pub fn new(_: &mut Setup<'_>) -> Result<Self> {
        Ok(Self {
            responses: Metric::named("generator.response_count")?,
            bytes: Metric::named("generator.response_bytes")?,
        })
    }

    /// The path is `/cache/SIZE` or `/nocache/SIZE`, and then anything.
    async fn answer(&self, transaction: &Transaction, request: &Request, mut body: Reader) -> Result<(Response, u64)> {
        let number = |name| str::from_utf8(&request.fields.get(name)?).ok()?.parse::<u64>().ok();
        while body.next().await?.is_some() {}
        if let Some(delay) = number("Generator-Delay") {
            transaction.core().sleep(Duration::from_millis(delay)).await;
        }
        let mut segments = str::from_utf8(request.url.path()).unwrap_or_default().split('/').skip(1);
        let (kind, len) = (segments.next(), segments.next().and_then(|len| len.parse::<u64>().ok()));
        let (max_age, len) = match (request.method(), kind, len) {
            ("GET" | "HEAD", Some("cache"), Some(len)) => {
                (number("Generator-MaxAge").unwrap_or(USUAL_MAX_AGE_SECONDS), len)
            }
            ("GET" | "HEAD", Some("nocache"), Some(len)) => (0, len),
            ("GET" | "HEAD", ..) => return Ok((Response::new(404), 0)),
            ("POST", ..) => (0, 0),
            _ => return Ok((Response::new(405), 0)),
        };
        let mut response = Response::new(200);
        if max_age > 0 {
            response.fields.set("Cache-Control", format!("max-age={max_age}, public"))?;
            response.fields.set("Last-Modified", http_date_now()?)?;
        } else {
            response.fields.set("Cache-Control", "private")?;
        }
        Ok((response, len))
    }
}

impl Plugin for Generator {
    fn hooks(&self) -> Hooks {
        Hook::PostRemap.into()
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        let plugin = self.clone();
        transaction.intercept_server(async move |transaction, request, body| {
            let ((mut response, len), bytes) =
                (plugin.answer(&transaction, &request, body).await?, plugin.bytes.clone());
            plugin.responses.add(1);
            response.fields.set("Content-Length", len.to_string())?;
            let mut left = if request.method() == "HEAD" { 0 } else { len };
            let body = Reader::produced_by(async move |output| {
                while left > 0 {
                    let block = Bytes::from_static(&BLOCK[..left.min(BLOCK.len() as u64) as usize]);
                    left -= block.len() as u64;
                    bytes.add(block.len() as i64);
                    output.send(block).await?;
                }
                Ok(())
            });
            Ok((response, body))
        })?;
        Ok(Flow::Continue)
    }
}

pub fn http_date_now() -> Result<String> {
    Ok(jiff::fmt::rfc2822::DateTimePrinter::new().timestamp_to_rfc9110_string(&jiff::Timestamp::now())?)
}
