"""The verbs that give advice. All take the keywords of `Options`, and give a `Study`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import numpy as np

from ispm.advice.advise import advise_catch_limits
from ispm.advice.mse import check_procedures, evaluate_strategies
from ispm.advice.operating_model.conditioning import ProjectionInputs
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.plan.reference_schema import ReferencePoints
from ispm.advice.procedures.control_rules import UserRules
from ispm.advice.project import project_scenarios
from ispm.advice.reference_points.study import reference_points
from ispm.advice.simulation.wording import together
from ispm.api import models
from ispm.api.inputs import Overrides, Run, Spec, Tables, document_of, opened
from ispm.api.plans import (
    FoundStudy,
    PlanSource,
    StudySource,
    plan_of,
    projection_inputs,
    sensitivity_runs,
    sound_fit,
    study_of,
    with_posterior,
)
from ispm.api.pools import check_pool, pooled_posteriors
from ispm.api.run_study import Options, run_study
from ispm.diagnostics.comparison import BASE
from ispm.errors import InputError, Message, listing
from ispm.option_names import option
from ispm.runs.doubts import doubts_of_runs, new_messages
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Worker
from ispm.runs.result import Fit
from ispm.runs.simulation import Simulation
from ispm.runs.study import Study
from ispm.spec.document.bundled import bundled_specs
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.document.overrides import as_overrides


def refpoints(
    fit: Run,
    plan: PlanSource = None,
    *,
    share: float | Sequence[float] | None = None,
    overrides: Overrides = (),
    sensitivity: StudySource = None,
    **options: Unpack[Options],
) -> Study:
    """Calculate reference points, results per recruit and the overfishing limit.

    Args:
        fit: A converged fit, or its folder.
        plan: A TOML file of settings, or a mapping like it.
        share: The target spawning potential ratio, or several; by default 0.35.
        overrides: Keys of the plan to change, as `{"recent_years": 3}` or `["KEY=VALUE"]`.
        sensitivity: The result of `sensitivity`, or its folder, whose runs' points are set beside
            the fit's. By default, any that is in the fit's folder.
    """
    loaded_plan = plan_of(ReferencePoints, plan, overrides, share=share)
    base = sound_fit(fit, options.get("functions"))
    runs, doubts = _sensitivity(study_of(sensitivity, fit, base, "sensitivity"), base)
    return run_study(
        "refpoints",
        fit,
        base,
        options,
        lambda batch: reference_points({BASE: base, **runs}, loaded_plan, batch, doubts),
        plan,
    )


def _sensitivity(study: FoundStudy, base: Fit) -> tuple[dict[str, Fit], list[Message]]:
    """A fit's sensitivity runs that converged, and the doubts about them and the others."""
    runs, unusable = sensitivity_runs(study)
    doubts = doubts_of_runs(runs, base)
    if unusable:
        problem = f"These runs have no converged fit, so are left out: {listing(unusable)}."
        doubts.append(Message("runs_left_out", problem))
    return runs, doubts


def project(
    fit: Run,
    plan: PlanSource = None,
    *,
    years: int | None = None,
    catch: float | Sequence[float] | None = None,
    draws: int | None = None,
    seed: int | None = None,
    overrides: Overrides = (),
    mcmc: StudySource = None,
    rules: UserRules | None = None,
    **options: Unpack[Options],
) -> Study:
    """Project a fit under management scenarios; by default, under its recent catch.

    Args:
        fit: A converged fit, or its folder.
        plan: A TOML file of scenarios and settings, or a mapping like it.
        years: The years to project, in place of the plan's.
        catch: The yearly total of all fleets, split as in the recent past. Each is a scenario.
        draws: The number of simulations, in place of the plan's.
        seed: The random seed, in place of the plan's.
        overrides: Keys of the plan to change, as `{"recent_years": 3}` or `["KEY=VALUE"]`.
        mcmc: The result of `mcmc`, or its folder, to draw from instead of the Hessian.
        rules: Harvest control rules of your own, by their names in the plan. Each is a
            function of `Evidence` that returns a catch.
    """
    uncertainty = None if mcmc is None else "mcmc"
    loaded_plan = plan_of(
        schema.Projection,
        plan,
        overrides,
        years=years,
        draws=draws,
        seed=seed,
        uncertainty=uncertainty,
    )
    scenarios = dict(loaded_plan.settings.scenarios)
    for amount in [] if catch is None else np.ravel(catch).tolist():
        if not isinstance(amount, int | float) or not 0 <= amount < np.inf:
            raise InputError("give a number, 0 or more.", place=option("catch", amount))
        scenarios[f"catch_{amount:.12g}"] = schema.ProjectedScenario.model_validate(
            {"catch": amount}
        )
    settings = loaded_plan.settings.model_copy(
        update={"scenarios": scenarios or {"recent_catch": schema.ProjectedScenario()}}
    )
    loaded_plan = replace(loaded_plan, settings=settings)
    base = sound_fit(fit, options.get("functions"))

    def work(batch: Batch) -> Study:
        inputs = projection_inputs(base, loaded_plan, settings.uncertainty)
        if settings.uncertainty == "mcmc":
            inputs = with_posterior(inputs, study_of(mcmc, fit, base, "mcmc"), batch.here)
        return project_scenarios(inputs, loaded_plan, rules or {}, batch)

    return run_study("project", fit, base, options, work, plan)


def advise(
    fit: Run,
    plan: PlanSource,
    *,
    draws: int | None = None,
    seed: int | None = None,
    overrides: Overrides = (),
    mcmc: StudySource = None,
    sensitivity: StudySource = None,
    rules: UserRules | None = None,
    **options: Unpack[Options],
) -> Study:
    """Set next year's total allowable catch by a harvest control rule, and give its risks.

    Args:
        fit: A converged fit, or its folder.
        plan: A TOML file with the rule and its settings, or a mapping like it.
        draws: The number of simulations, in place of the plan's.
        seed: The random seed, in place of the plan's.
        overrides: Keys of the plan to change, as `{"recent_years": 3}` or `["KEY=VALUE"]`.
        mcmc: The result of `mcmc`, or its folder, whose risks are set beside the Hessian's. By
            default, any that is in the fit's folder.
        sensitivity: Likewise for sensitivity runs, which the plan's `pool` may average over.
        rules: Harvest control rules of your own, by their names in the plan. Each is a
            function of `Evidence` that returns a catch.
    """
    loaded_plan = plan_of(schema.Advice, plan, overrides, draws=draws, seed=seed)
    base = sound_fit(fit, options.get("functions"))
    uncertainty = loaded_plan.settings.uncertainty
    posterior = study_of(mcmc, fit, base, "mcmc")
    of_sensitivity = study_of(sensitivity, fit, base, "sensitivity")
    runs, doubts = _sensitivity(of_sensitivity, base)
    check_pool(loaded_plan, runs, of_sensitivity)
    posteriors = pooled_posteriors(loaded_plan, runs, of_sensitivity, posterior)

    def work(batch: Batch) -> Study:
        usual: schema.Uncertainty = "none" if uncertainty == "none" else "hessian"
        inputs = projection_inputs(base, loaded_plan, usual)
        by_model: dict[str, ProjectionInputs] = {usual: inputs}
        if posterior is not None or uncertainty == "mcmc":
            by_model["mcmc"] = with_posterior(inputs, posterior, batch.here)
        views = {(BASE, kind): by_model[kind] for kind in dict.fromkeys([uncertainty, *by_model])}
        views |= {
            (name, usual): projection_inputs(x, loaded_plan, usual) for name, x in runs.items()
        }
        views |= {
            (name, "mcmc"): with_posterior(views[name, usual], x, batch.here)
            for name, x in posteriors.items()
        }
        return advise_catch_limits(views, loaded_plan, rules or {}, batch, doubts)

    return run_study("advise", fit, base, options, work, plan)


def mse(
    model: Spec,
    plan: PlanSource,
    *,
    data: Tables | None = None,
    years: int | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    overrides: Overrides = (),
    rules: UserRules | None = None,
    **options: Unpack[Options],
) -> Study:
    """Run a management strategy evaluation: each procedure against each operating model.

    Args:
        model: A fit, for its estimates, or a spec, for its starts. It is the operating model and
            the estimation model wherever the plan names no other.
        plan: A TOML file of procedures, operating models and settings, or a mapping like it.
        data: The model's tables, as for `fit`, if it is a spec.
        years: The years to simulate, in place of the plan's.
        replicates: The number of simulations, in place of the plan's.
        seed: The random seed, in place of the plan's.
        overrides: Keys of the plan to change, as `{"recent_years": 3}` or `["KEY=VALUE"]`.
        rules: Harvest control rules of your own, by their names in the plan. Each is a
            function of `Evidence` that returns a catch.
    """
    loaded_plan = plan_of(
        schema.MSEPlan, plan, overrides, years=years, replicates=replicates, seed=seed
    )
    check_procedures(loaded_plan)
    settings = loaded_plan.settings
    source = opened(model)
    if data is not None and not isinstance(source, Path):
        raise InputError(
            "a fit holds its own tables.", "Leave it out.", code="conflict", place=option("data")
        )
    if not isinstance(source, Fit):
        source = models.evaluate(
            source,
            data=data,
            device=options.get("device", "cpu"),
            functions=options.get("functions"),
        )
    base = sound_fit(source, options.get("functions"))

    def work(batch: Batch) -> Study:
        om_inputs = {}
        assessments = {}
        fits = {}
        of_specs: list[Message] = []
        for name, model_settings in (
            settings.operating_models or {BASE: schema.OperatingModelSettings()}
        ).items():
            key = f"operating_models.{name}"
            uncertainty = model_settings.uncertainty or settings.uncertainty
            om_fit = _operating_model_fit(
                *_model(model_settings, key, base, loaded_plan), batch.here, key, loaded_plan
            )
            fits[key] = om_fit
            om_inputs[name] = projection_inputs(om_fit, loaded_plan, uncertainty)
            if uncertainty == "mcmc":
                run: Run = model if isinstance(model, str | Path) else base
                run = loaded_plan.folder / model_settings.model if model_settings.model else run
                om_inputs[name] = with_posterior(
                    om_inputs[name], study_of(None, run, om_fit, "mcmc"), batch.here
                )
        for name, procedure in settings.procedures.items():
            if procedure.assessment is not None and not procedure.assessment.perfect:
                key = f"procedures.{name}.assessment"
                document, start = _model(procedure.assessment, key, base, loaded_plan)
                built = batch.here.build(document)
                outputs = [x.name for x in built.outputs]
                if start is not None and start.document.digest == document.digest:
                    fits[key] = start
                else:
                    of_specs += [x.at(key) for x in new_messages(built.warnings, base)]
                assessments[name] = (
                    loaded_plan.added_to(document, outputs),
                    start if start and start.converged else None,
                )
        doubts = [*doubts_of_runs(fits, base), *together(of_specs)]
        return evaluate_strategies(
            base, om_inputs, assessments, loaded_plan, rules or {}, batch, doubts
        )

    return run_study("mse", None, base, options, work, plan)


def _model(
    model_settings: schema.AnyModel, key: str, base: Fit, plan: Plan[schema.Common]
) -> tuple[ResolvedSpec, Fit | None]:
    """A model that a plan names, and the fit that it comes from, if any."""
    source: Path | Fit | Simulation = base
    try:
        if model_settings.model is not None:
            is_bundled = (
                model_settings.model in bundled_specs()
                and not (plan.folder / model_settings.model).exists()
            )
            source = opened(
                model_settings.model if is_bundled else plan.folder / model_settings.model
            )
        document = document_of(
            source, None if model_settings.data is None else plan.folder / model_settings.data, ()
        )
    except InputError as fault:
        raise fault.at(plan.place(key)) from None
    fit = source if isinstance(source, Fit) else None
    return plan.revised(document, as_overrides(model_settings.set), f"{key}.set"), fit


def _operating_model_fit(
    document: ResolvedSpec, fit: Fit | None, worker: Worker, key: str, plan: Plan[schema.Common]
) -> Fit:
    """An operating model's parameters: a fit, a refit if it is altered, or a spec's starts."""
    if fit is None or fit.document.digest != document.digest:
        worker.progress(f"preparing {key}")
        model = worker.build(document)
        fit = (
            worker.fit(model, fit)
            if fit and fit.summary["command"] == "fit"
            else worker.evaluate(model)
        )
    try:
        return sound_fit(fit, worker.functions)
    except InputError as fault:
        raise fault.at(plan.place(key)) from None
