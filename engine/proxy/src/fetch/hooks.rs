//! What plugins do to a response from upstream: the hooks that read it, and the transforms whose result is stored.

use std::rc::Rc;

use bytes::Bytes;
use ringroad_http::{Method, Name, NotStored, digests};
use ringroad_txn::{FetchError, Hook, Keep, Response, ServerState, Transform};
use ringroad_upstream::{Answer, Body, Fetch, FetchMode};

type Chosen = Option<(Vec<Transform>, Response)>;

/// Has the hooks see the live server response, and takes what they have made of it into `answer`.
pub async fn read_response(fetch: &Fetch, answer: &mut Answer) -> Result<(), FetchError> {
    let (txn, plugins, status) = (&fetch.txn, &fetch.txn.plugins, answer.response.status);
    plugins.server_state.set(ServerState::Alive);
    plugins.is_response_touched.set(false);
    // Those that were added for an earlier response will be added again.
    plugins.choices.borrow_mut().response_transforms.retain(|transform| !transform.is_for_one_response);
    let mark = txn.server_response.borrow().as_ref().map(|response| response.headers().mark()).unwrap_or_default();
    txn.run_hooks(Hook::ReadResponse).await?;
    answer.unstorable = answer.unstorable.or(plugins.choices.borrow().is_not_stored.then_some(NotStored::Plugin));
    // The server response stays as it is for later hooks, and the client's and the stored one begin as a copy.
    let edited = plugins.is_response_touched.get().then(|| txn.server_response.borrow().as_deref().cloned());
    let Some(mut response) = edited.flatten() else { return Ok(()) };
    txn.keep_hidden_headers(&response);
    answer.is_restricted = response.accept_edits(mark);
    response.headers_mut().remove_hop_by_hop();
    response.state_len(None);
    match (status, &fetch.mode) {
        _ if response.status() == status => {}
        // These answer what the cache asked, not what the client did.
        (206 | 304, FetchMode::ForCache { .. }) => response.set_status(status),
        (206 | 304, FetchMode::AsAsked) => answer.unstorable = Some(NotStored::Plugin),
        _ if txn.tunnel.get().is_some() => return Err(txn.fail_plugin("a tunnel's status cannot be changed").into()),
        _ => {}
    }
    if response.allows_body() != answer.response.allows_body() {
        digests::remove_all(response.headers_mut());
        (answer.len, answer.body) = (Some(0), Body::of_plugin(Bytes::new().into(), txn));
    }
    answer.response = response.into_parsed();
    Ok(())
}

/// The transforms whose result is stored and that take this response, with the head of that result.
pub fn choose_transforms(fetch: &Fetch, answer: &Answer) -> Result<Chosen, FetchError> {
    let wanted = fetch.txn.response_transforms(Keep::Result);
    if wanted.is_empty() || fetch.txn.opens_tunnel(answer.response.status) {
        return Ok(None);
    }
    let mut head = Response::from_parsed(answer.response.clone());
    head.state_len(answer.len);
    Ok(fetch.txn.choose_transforms(wanted, &head)?)
}

pub fn needs_whole_body(fetch: &Fetch, answer: &Answer, is_transformed: bool) -> bool {
    answer.response.status == 206 && (is_transformed || !fetch.is_for_hole() && fetch.txn.forbids_ranges())
}

/// Makes `fetch` the one that it was at `first`, but without a range.
pub fn ask_for_whole_body(fetch: &mut Fetch, first: Fetch) -> Result<(), FetchError> {
    *fetch = first;
    if !fetch.is_repeatable() {
        return Err(fetch.txn.fail_plugin("a part of a body cannot be transformed").into());
    }
    [Name::Range, Name::IfRange]
        .into_iter()
        .for_each(|name| Rc::make_mut(&mut fetch.request).headers_mut().remove(name));
    if let FetchMode::ForCache { range, if_range, .. } = &mut fetch.mode {
        (*range, *if_range) = (None, None);
    }
    Ok(())
}

pub async fn transform(fetch: &Fetch, answer: Answer, chosen: Chosen) -> Result<Answer, FetchError> {
    let Some((transforms, head)) = chosen else { return Ok(answer) };
    if fetch.method() == Method::Head {
        return Ok(Answer { response: head.into_parsed(), len: None, ..answer });
    }
    let (head, output) = fetch.txn.transform_response(&transforms, head, answer.body.into_reader(answer.len)).await?;
    Ok(Answer {
        response: head.into_parsed(),
        len: output.total_len(),
        body: Body::of_plugin(output, &fetch.txn),
        ..answer
    })
}

/// Tells later hooks how the fetch went. A plugin that fails because the client's body did is not the one at fault.
pub fn note_outcome(fetch: &Fetch, outcome: Result<Answer, FetchError>) -> Result<Answer, FetchError> {
    let outcome = outcome.map_err(|error| fetch.upload_error().map_or(error, FetchError::Client));
    fetch.txn.plugins.server_state.set(match outcome {
        Ok(_) => ServerState::Alive,
        Err(FetchError::Timeout | FetchError::ConnectTimeout) => ServerState::TimedOut,
        Err(FetchError::Closed | FetchError::Reset(_) | FetchError::TlsInterrupted) => ServerState::Closed,
        Err(FetchError::Malformed(_) | FetchError::Status(_)) => ServerState::Malformed,
        Err(FetchError::Plugin | FetchError::Client(_)) => return outcome,
        Err(_) => ServerState::Unreachable,
    });
    outcome
}
