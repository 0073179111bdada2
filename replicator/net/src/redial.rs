//! Keeping up the link to the other site.

use crate::Error;
use std::time::Duration;

const PAUSE: Duration = Duration::from_millis(100);

/// Has `run` use each link that `dial` makes to `address`, and dials again when that ends. Never returns.
pub async fn keep_link<L, D, R>(address: &str, mut dial: impl FnMut() -> D, mut run: impl FnMut(L) -> R)
where
    D: Future<Output = Result<L, Error>>,
    R: Future<Output = ()>,
{
    let mut last_error = String::new();
    loop {
        match dial().await {
            Ok(link) => {
                last_error.clear();
                run(link).await;
            }
            Err(error) if error.to_string() != last_error => {
                last_error = error.to_string();
                tracing::warn!("cannot reach the other site at {address}: {error}");
            }
            Err(_) => {}
        }
        tokio::time::sleep(PAUSE).await;
    }
}
