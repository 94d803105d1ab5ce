"""What a model knows of its training data, and its widths, as parts of the file."""

from __future__ import annotations

from tarp_gpu.method.model import Linear
from tarp_gpu.method.novelty.plane import Plane
from tarp_gpu.method.novelty.profile import Bounds, Profile, Signs, Usual
from tarp_gpu.method.widths import Widths
from tarp_gpu.storage.documents import Document, require, require_floats, require_positions

_WIDTH_TERMS = 4  # a constant, the power of novelty, and a parabola in the prediction


def write_profile(profile: Profile) -> Document:
    bounds = profile.bounds
    plane = profile.plane
    usual = profile.usual
    return {
        "sds": bounds.sd,
        "radii": bounds.radius,
        "limit": bounds.limit,
        "holds": bounds.holds,
        "watched": profile.watched,
        "emphasis": plane.emphasis,
        "centre": plane.centre,
        "directions": plane.directions,
        "variances": plane.variances,
        "residual": float(plane.residual),
        "loadings": profile.loadings,
        "usual_within": float(usual.within),
        "usual_across": float(usual.across),
        "usual_signs": usual.signs,
        "usual_reaches": usual.reaches,
        "usual_lost_variance": usual.lost_variance,
        "usual_lost_share": usual.lost_share,
        "covariate_means": profile.covariate_mean,
        "covariate_sds": profile.covariate_sd,
    }


def read_profile(document: Document, linear: Linear) -> Profile:
    watched = document["watched"]
    require_positions(watched, len(linear.columns))
    require(len(watched) > 0)
    plane_shape = (len(watched), len(document["variances"]))
    for keys, shape in (
        (("variances",), plane_shape[1:]),
        (("sds", "radii"), linear.columns.shape),
        (("emphasis", "centre"), watched.shape),
        (("directions", "loadings"), plane_shape),
        (("usual_signs", "usual_reaches"), (len(Signs._fields),)),
        (("covariate_means", "covariate_sds"), linear.covariate_coef.shape[1:]),
    ):
        for key in keys:
            require_floats(document[key], shape)
    require(watched.dtype.kind in "iu")
    require(isinstance(document["holds"], bool))
    return Profile(
        bounds=Bounds(
            sd=document["sds"],
            radius=document["radii"],
            limit=float(document["limit"]),
            holds=document["holds"],
        ),
        watched=watched,
        plane=Plane(
            emphasis=document["emphasis"],
            centre=document["centre"],
            directions=document["directions"],
            variances=document["variances"],
            residual=float(document["residual"]),
        ),
        loadings=document["loadings"],
        usual=Usual(
            within=float(document["usual_within"]),
            across=float(document["usual_across"]),
            signs=document["usual_signs"],
            reaches=document["usual_reaches"],
            lost_variance=float(document["usual_lost_variance"]),
            lost_share=float(document["usual_lost_share"]),
        ),
        covariate_mean=document["covariate_means"],
        covariate_sd=document["covariate_sds"],
    )


def write_widths(widths: Widths) -> Document:
    return {
        "coefficients": widths.coef,
        "centre": widths.centre,
        "scale": widths.scale,
        "low": widths.low,
        "high": widths.high,
        "most_novelty": widths.most_novelty,
    }


def read_widths(document: Document) -> Widths:
    require_floats(document["coefficients"], shape=(_WIDTH_TERMS,))
    return Widths(
        coef=document["coefficients"],
        centre=float(document["centre"]),
        scale=float(document["scale"]),
        low=float(document["low"]),
        high=float(document["high"]),
        most_novelty=float(document["most_novelty"]),
    )
