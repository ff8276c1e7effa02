//! The probe's transforms and intercepts, by name.

use std::sync::atomic::{AtomicUsize, Ordering};

use ringroad::plugins::*;

pub fn transform(name: &str) -> Transform {
    let name = name.to_owned();
    Transform::new(async move |_, mut input, output| {
        match &*name {
            "pass" => input.pass_to(&output).await?,
            "capitals" => {
                while let Some(block) = input.next().await? {
                    output.send(block.to_ascii_uppercase()).await?;
                }
            }
            // It consumes only whole groups of three bytes, and leaves the rest for later.
            "threes" => {
                while input.wait_for(3).await? {
                    let bytes = input.take(input.available() / 3 * 3);
                    output.send(Vec::from_iter(bytes.chunks(3).flat_map(|it| it.iter().rev()).copied())).await?;
                }
                input.pass_to(&output).await?;
            }
            "twice" => {
                input.total_len().inspect(|len| output.declare_len(2 * len));
                let mut again = input.clone();
                output.write(input.read_to_end(1 << 20).await?)?;
                again.pass_to(&output).await?;
            }
            "liar" => {
                output.declare_len(1_000_000);
                input.pass_to(&output).await?;
            }
            "panic-later" => {
                output.send(input.next().await?.unwrap_or_default()).await?;
                input.next().await?;
                panic!("in the body");
            }
            _ => panic!("before the body"),
        }
        Ok(())
    })
}

pub fn intercept(name: &str) -> impl AsyncFn(Transaction, Request, Reader) -> Result<(Response, Reader)> + use<> {
    static ANSWERS: AtomicUsize = AtomicUsize::new(0);
    let name = name.to_owned();
    async move |transaction, request, mut body| {
        let mut response = Response::new(200);
        response.fields.set("Cache-Control", "max-age=600")?;
        match &*name {
            "count" => Ok((response, Bytes::from(ANSWERS.fetch_add(1, Ordering::Relaxed).to_string()).into())),
            "echo" => Ok((response, body)),
            "rest" => {
                body.wait_for(2).await?;
                body.consume(2);
                Ok((response, body))
            }
            "raw" => read_response(body, request.method()).await,
            "fetch" => {
                let url = Url::parse(request.fields.get("From-Url").unwrap_or_default())?;
                transaction.core().fetch(Request::new("GET", url)?, Bytes::new(), None).await
            }
            "silent" => std::future::pending().await,
            "busy" => Err(Error::new("it is busy").with_status(503)),
            _ => panic!("in the intercept"),
        }
    }
}
