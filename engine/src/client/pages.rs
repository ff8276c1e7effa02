//! Error pages from the operator's templates.

use ringroad_config::PageQuery;
use ringroad_http::{Name, reason_phrase};

use super::Reply;
use crate::shard::Shard;
use crate::transaction::Transaction;

/// `None` if there is no template for it. The templates escape all that is filled in.
pub fn render(
    shard: &Shard,
    transaction: &Transaction,
    status: u16,
    template: &str,
    location: Option<&[u8]>,
) -> Option<Reply> {
    let request = &transaction.request;
    let field = |name: &str| request.fields.named(name).next();
    let expand = |name: &str| -> Option<Vec<u8>> {
        Some(match name {
            "chi" => transaction.peer.client.ip().to_string().into(),
            "cqhm" => request.method_text().into(),
            "cqu" | "cquc" | "cquuc" | "pqu" => request.url(),
            "cqup" | "cquup" => request.path().get(1..)?.into(),
            "cquuh" => request.host().into(),
            "phn" => transaction.records.proxy_name.as_bytes().into(),
            "pssc" => status.to_string().into(),
            "prrp" => reason_phrase(status).into(),
            "{Location}psh" => location?.into(),
            _ => field(name.strip_prefix('{')?.strip_suffix("}cqh")?)?.into(),
        })
    };
    let (accept_language, accept_charset) = (field("Accept-Language"), field("Accept-Charset"));
    let query = PageQuery { template, accept_language, accept_charset, host: request.host() };
    let page = transaction.settings.config.error_pages.render(&query, &transaction.records, expand)?;
    if transaction.records.body_factory_enable_logging {
        tracing::info!("the page for {template} in {} answers {}", page.language, request.url().escape_ascii());
    }
    let mut reply = Reply::own(shard, status, page.content_type, page.body.into());
    reply.response.fields.set(Name::ContentLanguage, page.language);
    Some(reply)
}
