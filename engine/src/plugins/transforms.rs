//! Which transforms a response gets, and what they mean for its head.

use ringroad_http::{Name, Response, digests};
use ringroad_plugins::{self as plugins, Keep, Reader, Transform};
use ringroad_ring as ring;

use super::body::{failure_of, silence_of};
use super::{Overruled, Run, put_operator_first};
use crate::fetch::Failure;
use crate::transaction::Transaction;

/// How the tag begins that a transformed response gets if it has only a date. No origin knows such a tag.
pub const OWN_TAG: &str = "W/\"ringroad-";

/// Those that run on what the origin sends, before it is stored.
pub fn for_cache(run: &Run) -> Vec<Transform> {
    keeping(run, Keep::Result)
}

/// Those that run on what each client is sent.
pub fn for_clients(run: &Run) -> Vec<Transform> {
    keeping(run, Keep::Original)
}

#[inline]
fn keeping(run: &Run, keep: Keep) -> Vec<Transform> {
    let choices = run.state().choices.borrow();
    let kept_by = |it: &Transform| if it.is_for_hit { Keep::Original } else { choices.keep.unwrap_or(it.keep) };
    choices.response_transforms.iter().filter(|transform| kept_by(transform) == keep).cloned().collect()
}

/// The transforms that take this response, and its head as they leave it. Nothing if none does.
pub fn choose(
    run: &Run,
    mut transforms: Vec<Transform>,
    response: &Response,
    len: Option<u64>,
) -> Result<Option<(Vec<Transform>, Response)>, Overruled> {
    transforms.retain(|transform| response.allows_body() && (response.status != 206 || !transform.is_optional));
    if transforms.is_empty() {
        return Ok(None);
    }
    let origins_end = response.fields.mark();
    let (mut head, mut chosen) = (plugins::Response::from_engine(response, len), Vec::new());
    for transform in transforms {
        let Some(takes) = transform.takes(&run.handle, &mut head) else {
            run.handle.set_status(500);
            return Err(Overruled);
        };
        if takes {
            head.fields.remove("Content-Length");
            chosen.push(transform);
        }
    }
    if chosen.is_empty() {
        return Ok(None);
    } else if head.status() != response.status {
        return Err(run.fail("a transform cannot change the status"));
    }
    let mut response = head.to_engine();
    digests::remove_all(&mut response.fields);
    put_operator_first(&mut response.fields, origins_end);
    weaken_validators(&mut response);
    Ok(Some((chosen, response)))
}

/// Without a strong validator, no cache or client joins these bytes with any of the original's (RFC 9110 section
/// 13.1.5). A date counts as strong unless there is a tag.
fn weaken_validators(response: &mut Response) {
    let tag = match (response.fields.get(Name::ETag), response.fields.date(Name::LastModified)) {
        (Some([b'W', b'/', ..]), _) | (None, None) => return,
        (Some(tag), _) => [b"W/", tag].concat(),
        (None, Some(date)) => format!("{OWN_TAG}{}\"", date.unix_millis() / 1000).into(),
    };
    response.fields.set(Name::ETag, tag);
}

/// Starts the transforms, and waits for the first sign of their result.
pub async fn start(transaction: &Transaction, transforms: &[Transform], input: Reader) -> Result<Reader, Failure> {
    let run = Run::of(transaction);
    let mut output = transforms.iter().fold(input, |input, transform| transform.start(&run.handle, input));
    ring::timeout(silence_of(transaction), output.begun()).await.ok_or(Failure::Silent)?.map_err(failure_of)?;
    Ok(output)
}
