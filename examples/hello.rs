//! A ringroad with one more plugin. Build it with `cargo build --release --example hello`, and give a remap rule
//! `@plugin=hello.so @pparam=world`.

use std::process::ExitCode;

use ringroad::plugins::{Flow, Hook, Hooks, Metric, Plugin, Result, Setup, Transaction, Transform};

fn main() -> ExitCode {
    ringroad::main(ringroad::built_in_plugins().with("hello.so", Hello::new))
}

/// Greets in a field, and turns plain text into capitals.
struct Hello {
    name: String,
    greetings: Metric,
}

impl Hello {
    fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let [name] = setup.arguments() else { return Err("expected one name".into()) };
        Ok(Self { name: name.clone(), greetings: Metric::named("plugin.hello.greetings")? })
    }
}

impl Plugin for Hello {
    fn hooks(&self) -> Hooks {
        Hook::ReadResponse | Hook::SendResponse
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        if hook == Hook::ReadResponse {
            transaction.transform_response(capitals())?;
        } else if let Some(mut response) = transaction.response_mut() {
            response.fields.set("Hello", &self.name)?;
            self.greetings.add(1);
        }
        Ok(Flow::Continue)
    }
}

fn capitals() -> Transform {
    let transform = Transform::new(async |_, mut input, output| {
        input.total_len().inspect(|&len| output.declare_len(len));
        while let Some(block) = input.next().await? {
            output.send(block.to_ascii_uppercase()).await?;
        }
        Ok(())
    });
    transform.with_head(|_, response| {
        let is_text = response.fields.get("Content-Type").is_some_and(|kind| kind.starts_with(b"text/plain"));
        Ok(is_text && !response.fields.has("Content-Encoding"))
    })
}
