//! `ts.sleep`, `ts.host_lookup` and `ts.schedule`.

use std::rc::Rc;
use std::time::Duration;

use mlua::{IntoLua, Value};
use ringroad_plugins::Result;

use super::{Api, Call, Role};
use crate::vm::Job;

const LONGEST_DELAY_SECONDS: f64 = 366.0 * 86400.0;
/// For one program on one core.
const MOST_SCHEDULED: usize = 10_000;

pub(super) fn define(api: &mut Api) {
    for (name, per_second) in [("sleep", 1.0), ("sleep_ms", 1000.0)] {
        api.define(name, move |call| {
            let delay = delay(call, call.number(1)? / per_second)?;
            call.wait(async move |core| {
                core.sleep(delay).await;
                Ok(Value::Nil)
            })
        });
    }
    api.define("host_lookup", |call| {
        let (host, lua) = (call.text(1)?, call.lua.clone());
        call.wait(async move |core| {
            let address = core.resolve(&host).await.ok().and_then(|all| Some(all.first()?.to_string()));
            Ok(address.into_lua(&lua)?)
        })
    });
    api.define("schedule", schedule);
}

/// The function keeps its state, and so `ts.ctx`, but not the transaction, which would keep a whole configuration.
fn schedule(call: &Call<'_>) -> Result<()> {
    let Ok(state) = call.state().cloned() else { return call.tolerate(Err("the script is being loaded".into())) };
    let (core, delay, counted) = (call.core()?, delay(call, call.number(1)?)?, call.shared.scheduled.clone());
    let Some(job @ Job::Kept(number)) = call.job(2) else { return Ok(()) };
    if Rc::strong_count(&counted) > MOST_SCHEDULED + 1 {
        return Err(format!("a script may have {MOST_SCHEDULED} functions scheduled on a core").into());
    }
    core.clone().spawn(crate::NAME, async move {
        core.sleep(delay).await;
        let outcome = state.run((Role::Scheduled(core), None), job, (Value::Nil, Value::Nil)).await.map(drop);
        drop(counted);
        state.script.vm.ask::<()>("forget", (state.slot, number)).and(outcome)
    });
    Ok(())
}

fn delay(call: &Call<'_>, seconds: f64) -> Result<Duration> {
    if matches!(call.role(), Some(Role::Scheduled(_))) && call.state()?.script.is_retired() {
        return Err("the script has been replaced, so what it has scheduled must end".into());
    }
    Ok(Duration::try_from_secs_f64(seconds.min(LONGEST_DELAY_SECONDS)).unwrap_or_default())
}
