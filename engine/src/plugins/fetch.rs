//! The hooks of a request that goes upstream, with its intercept and its transforms.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use bytes::Bytes;
use ringroad_config::Scheme;
use ringroad_http::{Fields, Framing, Method, Name, NotStored, Version, digests, push_field};
use ringroad_plugins::{self as plugins, Hook, Server, ServerState};

use super::intercept::{Upload, ask_intercept, transform_request};
use super::{Body, Run, current, has_body, put_operator_first, route, transforms};
use crate::client::Visit;
use crate::fetch::{
    Answer, Failure, Freshness, Hop, Link, Purpose, Role, ask, end_head, follow_redirects, locate, obtain,
    socket_settings, withhold_credentials,
};
use crate::transaction::Transaction;

/// How many redirects plugins may have one request follow.
const REDIRECT_LIMIT: usize = 8;

/// The response of the origin or of an intercept, as plugins leave it.
pub async fn exchange(visit: Visit<'_>, purpose: Purpose<'_>) -> Result<Answer, Failure> {
    let (run, upload) = (Run::of(visit.transaction), Rc::<Upload>::default());
    let mut transaction = Transaction { records: run.handle.records(), ..visit.transaction.clone() };
    let outcome = async {
        let uploader = transform_request(visit, &mut transaction, &upload).await?;
        let visit = Visit { transaction: &transaction, client: uploader.as_ref().or(visit.client), ..visit };
        converse(visit, purpose, &upload).await
    };
    let outcome = outcome.await.map_err(|failure| upload.fault.get().map_or(failure, Failure::Client));
    run.state().facts.borrow_mut().server_state = match outcome {
        Ok(_) => ServerState::Alive,
        Err(Failure::Silent) => ServerState::TimedOut,
        Err(Failure::Closed) => ServerState::Closed,
        Err(Failure::Malformed(_) | Failure::Status(_)) => ServerState::Malformed,
        Err(Failure::Plugin | Failure::Client(_)) => return outcome,
        Err(_) => ServerState::Unreachable,
    };
    outcome
}

async fn converse(visit: Visit<'_>, purpose: Purpose<'_>, upload: &Rc<Upload>) -> Result<Answer, Failure> {
    let (run, is_for_hole) = (Run::of(visit.transaction), matches!(purpose, Purpose::Fill { if_range: Some(_), .. }));
    let mut answer = get_answer(visit, purpose, upload).await?;
    if visit.transaction.opens_tunnel(&answer.response) {
        return Ok(answer);
    }
    let choose = |answer: &Answer| transforms::choose(&run, transforms::for_cache(&run), &answer.response, answer.len);
    let mut chosen = choose(&answer)?;
    if answer.response.status == 206 && (chosen.is_some() || !is_for_hole && visit.transaction.plugged.forbids_ranges())
    {
        if !visit.transaction.is_repeatable() {
            return Err(run.fail("a part of a body cannot be transformed").into());
        }
        let mut whole = visit.transaction.clone();
        [Name::Range, Name::IfRange].into_iter().for_each(|name| whole.request.fields.remove(name));
        let purpose = match purpose {
            Purpose::Fill { stale, .. } => Purpose::Fill { stale, range: None, if_range: None },
            Purpose::Relay => purpose,
        };
        drop(answer);
        answer = Box::pin(get_answer(Visit { transaction: &whole, ..visit }, purpose, upload)).await?;
        chosen = choose(&answer)?;
        if answer.response.status == 206 {
            return Err(Failure::Status(206));
        }
    }
    answer.unstorable = answer.unstorable.or(run.state().choices.borrow().is_not_stored.then_some(NotStored::Plugin));
    answer.rewrites = run.rewrites.take();
    let Some((chosen, response)) = chosen else { return Ok(answer) };
    if !has_body(visit.transaction, &response) {
        return Ok(Answer { response, len: None, ..answer });
    }
    let output = transforms::start(visit.transaction, &chosen, answer.body.into_reader(answer.len)).await?;
    Ok(Answer { response, len: output.total_len(), body: Body::piped(output, visit.transaction), ..answer })
}

/// Asks, and follows the redirects that the records or a plugin want followed.
async fn get_answer(visit: Visit<'_>, purpose: Purpose<'_>, upload: &Rc<Upload>) -> Result<Answer, Failure> {
    let run = Run::of(visit.transaction);
    let intercept = run.state().choices.borrow().intercept.clone();
    let mut answer = match intercept {
        Some(intercept) => Box::pin(ask_intercept(visit, purpose, &intercept, upload)).await?,
        None => ask(visit, purpose).await?,
    };
    read_response(visit, purpose, &mut answer).await?;
    let visit = current(visit);
    let is_redirect = matches!(answer.response.status, 301..=303 | 307 | 308);
    if visit.transaction.records.http_number_of_redirections > 0 && is_redirect {
        let first = (answer.exchanged.requested, answer.response.status);
        answer = Box::pin(follow_redirects(visit, purpose, answer)).await?;
        if (answer.exchanged.requested, answer.response.status) != first {
            read_response(visit, purpose, &mut answer).await?;
        }
    }
    for _ in 0..REDIRECT_LIMIT {
        let Some(url) = run.state().choices.borrow_mut().redirect.take() else { break };
        if !visit.transaction.is_replayable() {
            return Err(run.fail("the request's body cannot be sent again, to follow a redirect").into());
        }
        let mut next = current(visit).transaction.clone();
        let is_downgrade = (next.route.scheme(), url.scheme()) == (Scheme::Https, Scheme::Http);
        next.has_left_site |= is_downgrade || url.authority().as_bytes() != next.route.host_field();
        next.route.aim(&url, None);
        run.state().choices.borrow_mut().server_address = None;
        let was_logged_in = answer.is_logged_in;
        drop(answer);
        answer = Box::pin(ask(Visit { transaction: &next, ..visit }, purpose)).await?;
        answer.is_logged_in |= was_logged_in;
        let is_kept = next.records.http_redirect_use_orig_cache_key;
        answer.unstorable = answer.unstorable.or((!is_kept).then_some(NotStored::Redirected));
        read_response(visit, purpose, &mut answer).await?;
        // A hook that names the same URL for every response has had its way.
        run.state().choices.borrow_mut().redirect.take_if(|again| *again == url);
    }
    Ok(answer)
}

async fn read_response(visit: Visit<'_>, purpose: Purpose<'_>, answer: &mut Answer) -> Result<(), Failure> {
    let (run, status) = (Run::of(visit.transaction), answer.response.status);
    let state = run.state();
    state.facts.borrow_mut().server_state = ServerState::Alive;
    state.server_response.replace(Some(Box::new(plugins::Response::from_engine(&answer.response, answer.len))));
    state.is_response_touched.set(false);
    // Those that were added for an earlier response will be added again.
    state.choices.borrow_mut().response_transforms.retain(|transform| !transform.is_for_one_response);
    run.call(Hook::ReadResponse).await?;
    let Some(mut response) =
        run.handle.server_response().filter(|_| state.is_response_touched.get()).map(|it| it.to_engine())
    else {
        return Ok(());
    };
    response.fields.remove_hop_by_hop();
    answer.is_restricted = put_operator_first(&mut response.fields, answer.response.fields.mark());
    match (status, purpose) {
        _ if response.status == status => {}
        // These answer what the cache asked, not what the client did.
        (206 | 304, Purpose::Fill { .. }) => response.set_status(status),
        (206 | 304, Purpose::Relay) => answer.unstorable = Some(NotStored::Plugin),
        _ if visit.transaction.tunnel.is_some() => return Err(run.fail("a tunnel's status cannot be changed").into()),
        _ => {}
    }
    if response.allows_body() != answer.response.allows_body() {
        digests::remove_all(&mut response.fields);
        (answer.len, answer.body) = (Some(0), Body::piped(Bytes::new().into(), visit.transaction));
    }
    answer.response = response;
    Ok(())
}

/// The parent that a plugin has named.
pub fn chosen_parent(transaction: &Transaction) -> Option<(String, u16)> {
    transaction.plugged.run.as_ref()?.handle.parent()
}

/// The addresses and the port to connect to for `hop`.
pub async fn choose_address(transaction: &Transaction, hop: &Hop<'_>) -> Result<(Rc<[IpAddr]>, u16), Failure> {
    let run = Run::of(transaction);
    let chosen = || {
        let address = run.state().choices.borrow().server_address.filter(|_| !transaction.is_redirected)?;
        Some((Rc::from([address.ip()]), if address.port() == 0 { hop.port } else { address.port() }))
    };
    let (addresses, port) = match chosen() {
        Some(chosen) => chosen,
        None => locate(transaction, hop).await?,
    };
    let server = Server::new(hop.host, SocketAddr::new(addresses[0], port), hop.role != Role::Origin);
    run.state().facts.borrow_mut().server = Some(Box::new(server));
    run.call(Hook::Dns).await?;
    Ok(chosen().unwrap_or((addresses, port)))
}

/// Queues the request's head on `link`, or on another connection if a plugin wants other settings for its socket.
/// Gives the connection, the fields as they were sent, and the size of the head.
pub async fn send_request(
    visit: Visit<'_>,
    (purpose, hop): (Purpose<'_>, &Hop<'_>),
    mut link: Rc<Link>,
    (version, fields): (Version, &Fields),
) -> Result<(Rc<Link>, Option<Fields>, usize), Failure> {
    let run = Run::of(visit.transaction);
    let show = |link: &Link| {
        let (mut server, socket) =
            (Server::new(hop.host, link.address, hop.role != Role::Origin), link.stream.socket());
        server.local = *link.local.get_or_init(|| socket.local_address().ok());
        server.descriptor = Some(socket.descriptor());
        run.state().facts.borrow_mut().server = Some(Box::new(server));
    };
    show(&link);
    let request = server_request(visit.transaction, purpose, hop.role, version, fields.clone()).await?;
    let (before, visit) = (socket_settings(&visit.transaction.records), current(visit));
    if socket_settings(&visit.transaction.records) != before {
        link = Box::pin(obtain(visit, hop, Freshness::New)).await?.0;
        show(&link);
    }
    let version = if request.version == Version::Http10 { Version::Http10 } else { Version::Http11 };
    if version == Version::Http10 && visit.transaction.request.framing == Framing::Chunked {
        return Err(Failure::NeedsLength);
    }
    let (route, url, mut fields) = (&visit.transaction.route, &request.url, request.fields.to_engine());
    let target = match visit.transaction.request.method {
        Method::Connect => format!("{}:{}", route.host(), route.port()).into(),
        _ if request.names_whole_url && !url.host().is_empty() => url.to_bytes(),
        _ => url.path_and_query().into(),
    };
    let host = fields.get(Name::Host).unwrap_or(route.host_field()).to_vec();
    fields.remove(Name::Host);
    let version_text = if version == Version::Http11 { b" HTTP/1.1\r\n" } else { b" HTTP/1.0\r\n" };
    let mut head = [request.method().as_bytes(), b" ", &target, version_text].concat();
    push_field(&mut head, "Host", host);
    end_head(visit.transaction, version, &fields, &mut head);
    link.stream.write(&head);
    Ok((link, Some(fields), head.len()))
}

/// The request as the hooks at [`Hook::SendRequest`] leave it.
pub(super) async fn server_request(
    transaction: &Transaction,
    purpose: Purpose<'_>,
    role: Role,
    version: Version,
    mut fields: Fields,
) -> Result<plugins::Request, Failure> {
    let (run, route, method) = (Run::of(transaction), &transaction.route, transaction.request.method_text());
    let needs_whole = run.state().choices.borrow().response_transforms.iter().any(|it| !it.is_optional);
    if needs_whole && !matches!(purpose, Purpose::Fill { if_range: Some(_), .. }) {
        [Name::Range, Name::IfRange].into_iter().for_each(|name| fields.remove(name));
    }
    if fields.only(Name::IfNoneMatch).is_some_and(|tag| tag.starts_with(transforms::OWN_TAG.as_bytes())) {
        fields.remove(Name::IfNoneMatch);
    }
    fields.set(Name::Host, route.host_field());
    if let Framing::Length(len) = transaction.request.framing {
        fields.set(Name::ContentLength, itoa::Buffer::new().format(len));
    }
    let looked_up = run.as_looked_up(&fields).filter(|_| !transaction.has_left_site);
    let mut request = plugins::Request::from_valid_parts(method, route::url_of_route(route), version, fields);
    let _ = request.url.set_authority(route.host_field());
    request.names_whole_url = role == Role::ParentProxy;
    run.state().server_request.replace(Some(Box::new(request)));
    run.call(Hook::SendRequest).await?;
    let request = run.handle.server_request().map(|request| request.clone());
    let request = request.filter(|request| request.method().as_bytes() == method);
    let mut request = request.ok_or_else(|| run.fail("the method cannot be changed at SendRequest"))?;
    looked_up.inspect(|looked_up| run.note_rewrites(looked_up, &request, route));
    if transaction.has_left_site {
        withhold_credentials(request.fields.inner_mut(), role, Some(run.clients_end));
    }
    Ok(request)
}
