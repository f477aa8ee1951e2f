"""The light of a pulsating star by a plain sum over its surface. It uses no disc factor and no derivative."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import lpmv

AMPLITUDE = 1e-5
MU = np.linspace(0, 1, 201)


def surface(degree, order, time):
    """Each cell's outward area vector, and the mode's complex displacement at its middle."""
    theta, phi = np.meshgrid(np.linspace(0, np.pi, 91), np.linspace(0, 2 * np.pi, 181), indexing="ij")
    shape = lpmv(order, degree, np.cos(theta))
    wave = AMPLITUDE * shape / np.abs(shape).max() * np.exp(1j * (order * phi + time))
    unit = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=-1)
    corners = (1 + wave.real)[..., None] * unit
    areas = np.cross(corners[1:, 1:] - corners[:-1, :-1], corners[:-1, 1:] - corners[1:, :-1]) / 2
    middles = (wave[1:, 1:] + wave[:-1, :-1] + wave[1:, :-1] + wave[:-1, 1:]) / 4
    return areas.reshape(-1, 3), middles.reshape(-1)


def atmosphere(intensities, teff, logg):
    """I(teff, logg, mu) by band near a star. `intensities(teffs, loggs)` gives (teff, logg, MU, band)."""
    teffs, loggs = teff * np.array([0.999, 1.001]), logg + np.array([-0.001, 0.001])
    return RegularGridInterpolator((teffs, loggs, MU), intensities(teffs, loggs))


def light_curve(intensity, teff, logg, degree, f_t, psi, f_g, order=0, inclination=25):
    """Each band's relative amplitude and its phase, as one complex number."""
    towards_us = np.array([np.sin(np.radians(inclination)), 0, np.cos(np.radians(inclination))])
    times = np.arange(4) * np.pi / 2
    light = []
    for time in times:
        areas, wave = surface(degree, order, time)
        projected = areas @ towards_us
        seen = projected > 0
        local_teff = teff * (1 + f_t * (wave * np.exp(1j * np.radians(psi))).real)
        local_logg = logg + np.log10(1 - f_g * wave.real)
        mu = (projected / np.linalg.norm(areas, axis=1)).clip(max=1)
        light.append(projected[seen] @ intensity((local_teff[seen], local_logg[seen], mu[seen])))
    return np.exp(-1j * times) @ np.array(light) / 2 / np.mean(light, axis=0) / AMPLITUDE


def misses(modes, light):
    """The largest relative error of the amplitude ratios, and that of the phase differences in degrees."""
    true = light / light[modes.band.values.tolist().index(modes.reference.item())]
    phase = (modes.phase_difference.values - np.angle(true, deg=True) + 180) % 360 - 180
    return np.abs(modes.amplitude_ratio.values / np.abs(true) - 1).max(), np.abs(phase).max()


def observed(light, bands, noise, rng):
    """The keywords of a ranking: an amplitude of 1 in the last band, any zero of time, and white noise."""
    signal = light / abs(light[-1]) * np.exp(2j * np.pi * rng.random())
    signal = signal + rng.normal(0, noise, light.size) + 1j * rng.normal(0, noise, light.size)
    return {
        "amplitude": dict(zip(bands, np.abs(signal), strict=True)),
        "amplitude_error": noise,
        "phase": dict(zip(bands, np.angle(signal, deg=True), strict=True)),
        "phase_error": dict(zip(bands, np.degrees(noise / np.abs(signal)), strict=True)),
    }
