//! Following files that change while the proxy runs, with no reload.

use std::sync::Arc;
use std::time::Duration;

use ringroad_plugins::Core;

/// Calls `look` off the cores after each `period`, for as long as the plugin keeps `state`. It is for
/// [`Plugin::start_on_core`](ringroad_plugins::Plugin::start_on_core), and acts on the first core alone.
pub fn watch<T: Send + Sync + 'static>(core: &Core, state: &Arc<T>, period: Duration, look: fn(&T)) {
    if core.index() > 0 {
        return;
    }
    let (state, own_core) = (Arc::downgrade(state), core.clone());
    core.spawn("a plugin's watch on its files", async move {
        loop {
            own_core.sleep(period).await;
            let Some(state) = state.upgrade() else { return Ok(()) };
            if let Err(error) = own_core.blocking(move || look(&state)).await {
                tracing::warn!(throttled = true, "a plugin could not look at its files: {error}");
            }
        }
    });
}
