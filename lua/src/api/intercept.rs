//! Answering in the origin's place: a script writes a response as HTTP/1 would send it.

use std::cell::Cell;
use std::rc::Rc;

use mlua::Value;
use ringroad_plugins::{Reader, Request, Response, Result, Transaction, Writer, read_response};

use super::{Api, Call, Role, Storing};
use crate::script_state::ScriptState;
use crate::vm::Job;

/// How much a script may say before it has to wait for the reader.
const MOST_UNFLUSHED_BYTES: usize = 1 << 20;

pub struct Output {
    writer: Writer,
    unflushed_bytes: Cell<usize>,
}

pub(super) fn define(api: &mut Api) {
    api.define("http.intercept", |call| {
        let (transaction, Some(answer)) = (call.transaction()?, answerer(call)?) else { return Ok(()) };
        // Once the cache has been asked, only the origin is left to stand for.
        call.tolerate(transaction.intercept(answer.clone()).or_else(|_| {
            transaction.intercept_server(answer).map(|()| Storing::change(transaction, |it| it.is_forbidden = true))
        }))
    });
    api.define("http.server_intercept", |call| {
        let (transaction, Some(answer)) = (call.transaction()?, answerer(call)?) else { return Ok(()) };
        call.tolerate(transaction.intercept_server(answer))
    });
    api.define("say", |call| {
        let (output, data) = (output(call)?, call.bytes(1)?);
        output.writer.write(data.to_vec())?;
        output.unflushed_bytes.set(output.unflushed_bytes.get() + data.len());
        if output.unflushed_bytes.get() > MOST_UNFLUSHED_BYTES { flush(call) } else { Ok(Value::Nil) }
    });
    api.define("flush", flush);
}

fn output(call: &Call<'_>) -> Result<Rc<Output>> {
    match call.role() {
        Some(Role::Intercept(output)) => Ok(output.clone()),
        _ => Err("it is only for the function of an intercept".into()),
    }
}

fn flush(call: &Call<'_>) -> Result<Value> {
    let output = output(call)?;
    output.unflushed_bytes.set(0);
    call.wait(async move |_| output.writer.flush().await.map(|()| Value::Nil))
}

type Answer = Result<(Response, Reader)>;

fn answerer(call: &Call<'_>) -> Result<Option<impl AsyncFn(Transaction, Request, Reader) -> Answer + Clone + use<>>> {
    let state = call.state()?.clone();
    Ok(call.job(1).map(|job| {
        async move |transaction, request, body| answer(state.clone(), job, transaction, request, body).await
    }))
}

async fn answer(
    state: Rc<ScriptState>,
    job: Job,
    transaction: Transaction,
    request: Request,
    mut body: Reader,
) -> Answer {
    // A script cannot read the body, and the client's connection is of no more use unless somebody does.
    while body.next().await?.is_some() {}
    let raw = Reader::produced_by(async move |writer| {
        let role = Role::Intercept(Rc::new(Output { writer, unflushed_bytes: Cell::new(0) }));
        let outcome = state.run((role, Some(&transaction)), job, (Value::Nil, Value::Nil)).await;
        // Nobody else reports a failure that comes after the head.
        outcome.map(drop).inspect_err(|error| tracing::error!(throttled = true, "{} failed: {error}", crate::NAME))
    });
    read_response(raw, request.method()).await
}
