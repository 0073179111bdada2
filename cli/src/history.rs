//! `gemel history`.

use crate::{backend::Backend, output, table};
use anyhow::Result;
use gemel_crds::{LastSwap, SwapPlan};

pub async fn run(backend: &impl Backend, name: &str) -> Result<()> {
    let plan = backend.read::<SwapPlan>(name).await?;
    if output::format().is_some() {
        return output::report(&serde_json::json!({ "swaps": Vec::from_iter(plan.swaps()) }));
    }
    let row = |swap: &LastSwap| {
        let times = [&swap.steps.began, &swap.steps.quiesced, &swap.steps.decided, &swap.steps.served];
        let steps = times.windows(2).map(|step| {
            let (start, end) = step[0].as_ref().zip(step[1].as_ref())?;
            Some(end.0.duration_since(start.0).as_millis().to_string())
        });
        let figures = steps.chain([Some(swap.pause_millis), swap.lost_writes].map(|it| it.map(|it| it.to_string())));
        let cause = if swap.automatic { "automatic" } else { "request" };
        let words =
            [swap.time.0.to_string(), cause.into(), swap.from.clone(), swap.to.clone(), format!("{:?}", swap.outcome)];
        words
            .into_iter()
            .chain(figures.map(|figure| figure.unwrap_or("-".into())))
            .chain([swap.message.clone()])
            .collect()
    };
    let titles = [
        "ENDED",
        "CAUSE",
        "FROM",
        "TO",
        "OUTCOME",
        "DRAIN MS",
        "DECIDE MS",
        "RESUME MS",
        "PAUSE MS",
        "LOST",
        "MESSAGE",
    ];
    table::print(&titles, plan.swaps().map(row));
    Ok(())
}
