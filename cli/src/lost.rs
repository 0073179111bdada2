//! `gemel lost`.

use crate::table::{self, counted};
use crate::{backend::Backend, output};
use anyhow::{Result, bail};
use gemel_crds::{ConsistencyGroup, GroupLoss, Kind, Loss, LostWrite, Outcome, PROTECTED, SwapPlan};
use kube::ResourceExt;
use serde_json::json;
use std::time::{Duration, Instant};

const COMPLETION: Duration = Duration::from_secs(5);

pub async fn run(backend: &impl Backend, name: &str) -> Result<()> {
    let plan = backend.read::<SwapPlan>(name).await?;
    // A request that moved nothing leaves the report of the swap before it.
    let moved = plan.last_swap().filter(|last| last.outcome == Outcome::Committed && last.from != last.to);
    let stored = newest(backend, name).await?.filter(|loss| moved.is_none_or(|last| last.id == loss.id));
    let loss = match (stored, plan.last_swap()) {
        (Some(loss), _) => loss,
        (None, Some(last)) if last.lost_writes == Some(0) => {
            Loss { id: last.id.clone(), from: last.from.clone(), to: last.to.clone(), ..Loss::default() }
        }
        (None, Some(_)) => {
            bail!("the loss report of plan {name} is not stored; it was deleted, or the operator's log says why")
        }
        (None, None) => bail!("plan {name} has not swapped yet"),
    };
    if output::format().is_some() {
        return output::report(&json!(loss));
    }
    let Loss { id, from, to, .. } = &loss;
    if loss.groups.is_empty() {
        say!("request {id}, from site {from} to site {to}, lost nothing");
    } else {
        say!("request {id} failed over from site {from} to site {to}");
        loss.groups.iter().for_each(|part| describe(part, to));
    }
    Ok(())
}

/// The stored report. An old site that is back is about to complete it, and is given a moment for that.
async fn newest<B: Backend>(backend: &B, plan: &str) -> Result<Option<Loss>> {
    let began = Instant::now();
    loop {
        let loss = backend.loss(plan).await?;
        let open = |group: &ConsistencyGroup| {
            loss.iter().flat_map(|loss| &loss.groups).any(|part| !part.completed && part.group == group.name_any())
        };
        let imminent = backend.all().await?.iter().any(|group| open(group) && group.holds(PROTECTED));
        if !imminent || began.elapsed() > COMPLETION {
            return Ok(loss);
        }
        tokio::time::sleep(B::POLL).await;
    }
}

fn describe(part: &GroupLoss, to: &str) {
    let GroupLoss { group, from, .. } = part;
    if !part.reported {
        return say!("\ngroup {group}: site {to} has not said yet what it lacks");
    } else if part.replayed {
        return say!("\ngroup {group}: no completed write was lost; the binders replayed all that site {to} lacked");
    }
    let time = |time: &Option<_>| json!(time).as_str().unwrap_or("an unknown time").to_owned();
    say!("\ngroup {group}: {} known to be lost", counted(part.lost_writes, "write"));
    say!("site {to} holds everything up to entry {}, at {}", part.consistency_point, time(&part.consistency_time));
    if let Some(last) = part.unlisted_through {
        say!("the writes up to entry {last} are lost too, but had left the journal at site {from} and are not listed");
    }
    let (last, when) = (part.last_token, time(&part.last_token_time));
    match part.completed {
        true => say!("site {from} has returned, and its journal ended with entry {last}, at {when}"),
        false => say!("writes after entry {last}, at {when}, are unknown until site {from} returns"),
    }
    if !part.writes.is_empty() {
        let row = |write: &LostWrite| {
            let kept = [(to, write.salvage_offset), (from, write.old_salvage_offset)];
            let kept = kept.into_iter().find_map(|(site, offset)| Some(format!("{site}, offset {}", offset?)));
            let (number, offset, length) =
                (write.number.to_string(), write.offset.to_string(), write.length.to_string());
            vec![number, write.pair.clone(), offset, length, time(&write.time), kept.unwrap_or_else(|| "-".into())]
        };
        table::print(&["ENTRY", "PAIR", "OFFSET", "LENGTH", "TIME", "SALVAGE"], part.writes.iter().map(row));
    }
    match part.lost_writes.saturating_sub(part.writes.len() as u64) {
        0 => {}
        rest => say!("and {rest} more, for which the report has no room"),
    }
}
