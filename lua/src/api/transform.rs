//! Bodies that pass through a function of a script: `data, eos = transform(data, eos)`.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use mlua::Value;
use ringroad_plugins::{Reader, Result, Transaction, Transform, Writer};

use super::call::bytes_of;
use super::{Api, Call, Role, Storing, code_of};
use crate::entry::Entry;
use crate::script_state::ScriptState;
use crate::vm::Job;

const USUAL_PIECE_BYTES: usize = 64 << 10;
const LARGEST_PIECE_BYTES: usize = 16 << 20;

/// What a transform's function can know and choose.
#[derive(Default)]
pub struct Stream {
    input_len: Cell<Option<u64>>,
    output_len: Cell<Option<u64>>,
    /// Zero until the script sets it.
    water_mark_bytes: Cell<usize>,
}

pub(super) fn define(api: &mut Api) {
    for (owner, input, output) in
        [("resp_transform", "upstream", "downstream"), ("req_transform", "downstream", "upstream")]
    {
        api.define(format!("http.{owner}.get_{input}_bytes"), |call| {
            Ok(stream(call)?.input_len.get().map_or(i64::MAX as f64, |len| len as f64))
        });
        api.define(format!("http.{owner}.set_{output}_bytes"), |call| {
            stream(call)?.output_len.set(Some(call.integer(1)?).filter(|&len| len < i64::MAX as u64));
            Ok(())
        });
        api.define(format!("http.{owner}.get_{input}_watermark_bytes"), |call| {
            Ok(stream(call)?.water_mark_bytes.get())
        });
        api.define(format!("http.{owner}.set_{input}_watermark_bytes"), |call| {
            stream(call)?.water_mark_bytes.set(call.integer::<usize>(1)?.min(LARGEST_PIECE_BYTES));
            Ok(())
        });
    }
}

fn stream(call: &Call<'_>) -> Result<Rc<Stream>> {
    match call.role() {
        Some(Role::Transform(stream)) => Ok(stream.clone()),
        _ => Err("it is only for the function of a transform".into()),
    }
}

/// `kind` is one of the two entries for transforms.
pub fn add_transform(transaction: &Transaction, state: &Rc<ScriptState>, kind: Entry, job: Job) -> Result<()> {
    let state = state.clone();
    let transform =
        Transform::new(async move |transaction, input, output| run(&state, job, &transaction, input, output).await);
    if kind == Entry::RequestTransform {
        return transaction.transform_request(transform);
    }
    transaction.transform_response(transform)?;
    Storing::change(transaction, |storing| storing.has_transform = true);
    Ok(())
}

async fn run(
    state: &Rc<ScriptState>,
    job: Job,
    transaction: &Transaction,
    mut input: Reader,
    output: Writer,
) -> Result<()> {
    let (stream, lua, mut taken, mut has_written) = (Rc::new(Stream::default()), &state.script.vm.lua, 0, false);
    stream.input_len.set(input.total_len());
    loop {
        input.wait_for(1).await?;
        let piece = input.take(stream.water_mark_bytes.get().max(USUAL_PIECE_BYTES));
        taken += piece.len() as u64;
        let is_last = input.total_len() == Some(taken);
        // A Lua value is not held across a wait, since there is room for only a few thousand such.
        let (data, is_done) = {
            let arguments = (Value::String(lua.create_string(piece)?), Value::Integer(is_last.into()));
            let (data, eos) = state.run((Role::Transform(stream.clone()), Some(transaction)), job, arguments).await?;
            (bytes_of(lua, &data).map(|data| data.to_vec()).unwrap_or_default(), is_last || code_of(&eos) != 0)
        };
        if stream.water_mark_bytes.get() > 0 {
            input.set_water_mark(stream.water_mark_bytes.get());
        }
        if !has_written {
            let known =
                if is_done { Some(data.len() as u64) } else { stream.output_len.get().filter(|_| !data.is_empty()) };
            known.inspect(|&len| output.declare_len(len));
            has_written = !data.is_empty();
        }
        if is_done {
            return output.write(data);
        }
        output.send(data).await?;
        if input.available() > 0 {
            transaction.core().sleep(Duration::ZERO).await;
        }
    }
}
