//! `gemel password` and `gemel acknowledge-loss`.

use crate::{backend::Backend, consent::Consent, cost, exit::Exit, output};
use anyhow::{Context, Result, bail, ensure};
use gemel_crds::{Auth, DuplexedStructure, Kind, KindName, PASSWORD_KEY, READY, Span};
use serde_json::json;
use std::io::IsTerminal;

pub async fn password(backend: &impl Backend, name: &str) -> Result<()> {
    let structure = backend.read::<DuplexedStructure>(name).await?;
    ensure!(structure.spec.auth == Auth::Password, "structure {name} has no password: its spec.auth is None");
    let secret = structure.status.and_then(|status| status.password_secret);
    let secret = secret.with_context(|| format!("the operator has not made the password of structure {name} yet"))?;
    let bytes = backend.secret(&secret, PASSWORD_KEY).await?;
    let password = String::from_utf8_lossy(&bytes);
    match output::format() {
        Some(_) => output::report(&json!({ "password": password.trim_end() })),
        None if std::io::stdout().is_terminal() => output::print(&output::plain(password.trim_end())),
        // A program needs it as it is.
        None => output::print(password.trim_end()),
    }
}

pub async fn acknowledge_loss(
    backend: &impl Backend,
    name: &str,
    force: bool,
    timeout: &Span,
    consent: Consent,
) -> Result<()> {
    let status = backend.read::<DuplexedStructure>(name).await?.status.unwrap_or_default();
    let (Some(id), Some(before)) = (status.loss_id, status.record) else {
        bail!("structure {name} reports no loss; its phase is {:?}", status.phase);
    };
    let holders = [Some(&before.active_instance), before.standby_instance.as_ref()];
    ensure!(
        before.lost || force,
        "structure {name} is not Lost: a site that does not answer may still hold its data, and may still serve it; \
         --force gives it up all the same"
    );
    consent.obtain(&cost::acknowledge_loss(name, before.lost))?;
    backend.patch_spec(KindName::DuplexedStructure, name, json!({ "acknowledgeLoss": id })).await?;
    let settled = backend.follow(name, timeout.duration(), |structure: DuplexedStructure| {
        let serves = structure.holds(READY);
        Ok(structure.status.filter(|status| serves && status.loss_id.is_none()).and_then(|status| status.record))
    });
    let waits = || format!("structure {name} does not serve after {timeout}; see `gemel status`");
    let after = settled.await?.with_context(|| Exit::TimedOut.because(waits()))?;
    let is_kept = holders.contains(&Some(&after.active_instance));
    match is_kept {
        true => say!("site {} came back with the data of structure {name}, and nothing was given up", after.active),
        false => say!("structure {name} goes on empty at site {}", after.active),
    }
    output::report(&json!({ "structure": name, "activeSite": after.active, "dataKept": is_kept }))
}
