//! `ringroad top`: a live screen, drawn from successive readings in JSON.

mod interval;
mod screen;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
pub(crate) use screen::Screen;

/// Takes over the terminal until the user leaves. `fetch` gives the JSON of [`Reading::json`](crate::Reading::json).
/// Its first failure is returned; later ones are shown, so that the screen outlasts a restart of the proxy.
pub fn run(mut fetch: impl FnMut() -> io::Result<Vec<u8>>, period: Duration) -> io::Result<()> {
    let mut screen = Screen::default();
    screen.read(fetch())?;
    if !io::stdout().is_terminal() {
        return Err(io::Error::other("top needs a terminal"));
    }
    let outcome = ratatui::try_init().and_then(|mut terminal| {
        while show(&mut terminal, &screen, Instant::now() + period)? {
            // The screen keeps the failure, and shows it.
            let _ = screen.read(fetch());
        }
        Ok(())
    });
    ratatui::try_restore().and(outcome)
}

/// Returns whether the user is still there at the deadline.
fn show(terminal: &mut DefaultTerminal, screen: &Screen, deadline: Instant) -> io::Result<bool> {
    loop {
        terminal.draw(|frame| screen.draw(frame))?;
        if !event::poll(deadline.saturating_duration_since(Instant::now()))? {
            return Ok(true);
        }
        if let Event::Key(key) = event::read()? {
            let is_interrupt = key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL);
            if is_interrupt || matches!(key.code, KeyCode::Char('q') | KeyCode::Esc) {
                return Ok(false);
            }
        }
    }
}
