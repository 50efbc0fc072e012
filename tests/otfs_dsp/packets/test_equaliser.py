from dataclasses import replace

import numpy as np
import pytest

from blocks import PacketDecoder
from otfs_dsp import Device, InputError, Multipath, Path, pulse
from otfs_dsp.angle import steering, to_angle
from otfs_dsp.channel import complex_noise, doppler_phase, propagate
from otfs_dsp.metrics import decibels, energy
from otfs_dsp.modem import demodulate, device_grid, modulate
from otfs_dsp.packets.beam_equaliser import BeamEqualiser
from otfs_dsp.packets.combining import fit_combiner
from otfs_dsp.packets.convolutional import Trellis
from otfs_dsp.packets.decoding import decode_beam, decode_frame
from otfs_dsp.packets.equaliser import Equaliser
from otfs_dsp.packets.filter_bank import add_filtered
from otfs_dsp.packets.filters import Filters, width
from otfs_dsp.packets.packet import encode_packet, payload_limit
from otfs_dsp.packets.refining import decode_and_refine
from otfs_dsp.packets.turbo import TurboDecoder
from tests.support import NARROWBAND, SMALL, detections, through, total_score

LONE = replace(NARROWBAND, array=(1, 1), rolloff=0.25)
BETWEEN = Multipath(paths=2, fractional_delays=True, doppler_spread_hz=10)


def payload_of(link, device):
    return np.random.default_rng(device.id).bytes(payload_limit(link))


def cells_of(link, device):
    return encode_packet(link, device.id, payload_of(link, device))


def drawn(link, count, world=BETWEEN, seed=0):
    rng = np.random.default_rng(seed)
    return [Device(u, world.draw(link, u, 0, rng)) for u in range(count)]


def received(link, devices, snr_db=None, seed=0):
    """Antenna samples at this SNR a sample, on the scale of unit-power cells."""
    signals = [(modulate(link, device_grid(link, d.id, cells_of(link, d))), d.paths) for d in devices]
    samples = propagate(link, signals)[: link.frame_samples] * link.pilot_cells**0.5
    if snr_db is None:
        return samples
    return samples + complex_noise(np.random.default_rng(seed), samples.shape, 10 ** (-snr_db / 10))


def grid_of(link, samples):
    return to_angle(demodulate(link, samples.reshape(-1, *link.array) / link.pilot_cells**0.5))


def delivered(link, samples, devices, decode=decode_frame, **options):
    decoded = decode(link, grid_of(link, samples), devices, **options)
    assert all(decoded[d.id].payload in (None, payload_of(link, d)) for d in devices)
    return sum(result.payload is not None for result in decoded.values())


def in_symbols(link, grid):
    """[..., k] to padded [..., n]."""
    padding = [(0, 0)] * (grid.ndim - 1) + [(0, width(link) - link.doppler_bins)]
    return np.pad(np.fft.ifft(grid, norm="ortho"), padding).astype(np.complex64)


@pytest.mark.parametrize(
    ("link", "rate_hz_s", "most_db"),
    [
        (SMALL, 0, -30),
        (replace(NARROWBAND, rolloff=0.25, max_doppler_hz=45e3, wideband=True), 600, -50),
        (replace(NARROWBAND, rolloff=0.25, subcarrier_spacing_hz=450), 600, -50),
        (replace(SMALL, rolloff=0.2, wideband=True, carrier_hz=2e8), 0, -40),
        (replace(SMALL, rolloff=0.2, wideband=True, array=(3, 1), positions=[(0, 0), (9, 1), (-4, 6)]), 0, -50),
    ],
    ids=["sinc", "wide Doppler", "long frame", "wideband", "positions"],
)
def test_the_filters_are_the_channel(link, rate_hz_s, most_db):
    devices = drawn(link, 2, Multipath(fractional_delays=True, independent_doppler=True, angular_spread=0.1))
    devices = [Device(d.id, tuple(replace(p, doppler_rate_hz_s=rate_hz_s) for p in d.paths)) for d in devices]
    filters = Filters(link, devices, 1.0, 1e-9)
    grids = np.array([np.pad(device_grid(link, d.id, cells_of(link, d)), [(0, 1), (0, 0)]) for d in devices])
    ours = np.tensordot(filters.signatures, filters.send(in_symbols(link, grids), 0), 1)
    grid = grid_of(link, received(link, devices)).reshape(link.delay_bins, link.doppler_bins, -1)
    expected = in_symbols(link, grid.transpose(2, 0, 1))
    assert decibels(energy(ours - expected) / energy(expected)) < most_db


def test_the_adjoint_is_the_adjoint():
    filters, rng = Filters(NARROWBAND, drawn(NARROWBAND, 2), 1.0, 1e-4), np.random.default_rng(0)
    cells, beams = complex_noise(rng, (2, 38, 32)), complex_noise(rng, (2, 47, 32))
    sent, gathered = np.zeros_like(beams), np.zeros_like(cells)
    add_filtered(sent, 17, filters.beams, cells, 20, filters.devices, filters.forward)
    add_filtered(gathered, 20, filters.devices, beams, 17, filters.beams, filters.adjoint)
    assert np.vdot(beams, sent) == pytest.approx(np.vdot(gathered, cells), rel=1e-3)


def test_the_equaliser_is_the_dense_mmse_solution():
    link = replace(SMALL, delay_bins=56, doppler_bins=5, array=(2, 1))
    devices, shape = drawn(link, 3, Multipath()), (link.data_bins, link.doppler_bins)

    def heard(device, grid):
        samples = propagate(link, [(modulate(link, grid), device.paths)])[: link.frame_samples]
        return grid_of(link, samples * link.pilot_cells**0.5).ravel()

    pilots = [device_grid(link, d.id) for d in devices]
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    a = np.array(
        [heard(d, device_grid(link, d.id, x) - p) for d, p in zip(devices, pilots, strict=True) for x in units]
    )
    a, grid = a.T * link.pilot_cells**0.5, grid_of(link, received(link, devices, 5))
    left = (grid.ravel() - sum(map(heard, devices, pilots))) * link.pilot_cells**0.5
    expected = np.linalg.solve(a.T.conj() @ a + 10**-0.5 * np.eye(a.shape[1]), a.T.conj() @ left).reshape(3, -1)
    cells, _ = Equaliser(link, grid, devices).estimate(None, np.ones((3, link.data_bins), np.float32), 1e-6)
    for ours, theirs in zip(cells, expected, strict=True):
        assert abs(np.vdot(ours, theirs)) ** 2 > 0.995 * energy(ours) * energy(theirs)
    for ours, device in zip(cells, devices, strict=True):  # MMSE shrinks its estimate, and ours is unbiased
        sent = cells_of(link, device)
        assert np.vdot(sent, ours) / energy(sent) == pytest.approx(1, abs=0.2)


def test_the_combiner_whitens_coloured_noise_and_leaves_white_noise_alone():
    rng, symbol_weights = np.random.default_rng(0), np.float32([1] * 31 + [0])
    pilots, signatures = complex_noise(rng, (2, 20, 32)), complex_noise(rng, (4, 2))
    for colour in np.eye(4), np.diag([30, 1, 1, 1]), np.eye(4) + 5:
        window = np.tensordot(signatures, pilots, 1) + np.tensordot(colour, complex_noise(rng, (4, 20, 32)), 1)
        combiner = fit_combiner(
            NARROWBAND, (window * symbol_weights).astype(np.complex64), pilots, signatures, symbol_weights
        )
        white = combiner.weights @ colour
        np.testing.assert_allclose(white @ white.T.conj(), np.eye(4), atol=0.15)
        np.testing.assert_allclose(combiner.mixing, combiner.weights @ signatures, atol=1e-5)
        assert np.array_equal(combiner.symbol_weights, symbol_weights)
        assert np.allclose(combiner.weights, combiner.weights[0, 0] * np.eye(4)) == np.array_equal(colour, np.eye(4))


@pytest.mark.parametrize("part", [slice(None), slice(500, 1100)], ids=["steady", "comes and goes"])
def test_an_interferer_from_one_direction_is_nulled(part):
    devices = drawn(NARROWBAND, 3)
    samples, noise = (
        received(NARROWBAND, devices, 15),
        complex_noise(np.random.default_rng(1), (NARROWBAND.frame_samples,), 100),
    )
    samples[part] += np.outer(noise[part], steering(NARROWBAND, (0.3, -0.4)))
    assert delivered(NARROWBAND, samples, devices) == 3


def test_one_noisy_antenna_and_one_dead_antenna_do_no_harm():
    devices = drawn(NARROWBAND, 2)
    samples = received(NARROWBAND, devices, 15)
    assert delivered(NARROWBAND, samples * [1, 0, 1, 1], devices) == 2
    samples[:, 1] += complex_noise(np.random.default_rng(1), (len(samples),), 10**1.5)
    assert delivered(NARROWBAND, samples, devices) == 2


def test_weights_discount_noise_that_the_pilots_do_not_show():
    devices, weights = drawn(LONE, 1), np.ones(31)
    samples = received(LONE, devices, 15)
    samples.reshape(31, -1)[5:11, 30:] += complex_noise(np.random.default_rng(1), (6, 42), 30)
    assert not delivered(LONE, samples, devices)
    for weights[5:11] in 1e-3, 0:
        assert delivered(LONE, samples, devices, weights=weights)
    for bad in weights[1:], -weights, 0 * weights, weights + np.nan:
        with pytest.raises(InputError, match="weights must be 31"):
            delivered(LONE, samples, devices, weights=bad)


def test_a_failure_comes_with_soft_means_that_know_their_worth():
    (device,) = drawn(LONE, 1)
    (result,) = decode_frame(LONE, grid_of(LONE, received(LONE, [device], 0)), [device]).values()
    assert result.payload is None
    assert np.vdot(result.means, cells_of(LONE, device)).real == pytest.approx(energy(result.means), rel=0.15)
    assert 0.3 < energy(result.means) / result.means.size < 0.9


def test_precise_cells_are_as_clean_as_the_noise_allows():
    (device,) = drawn(LONE, 1, Multipath(paths=2, rician_db=10))
    (result,) = decode_frame(LONE, grid_of(LONE, received(LONE, [device], 20)), [device], precise=True).values()
    assert result.means is None and decibels(energy(result.cells - cells_of(LONE, device)) / result.cells.size) < -18


@pytest.mark.parametrize(("rate", "count"), [("1/2", 2), ("1/4", 4), ("1/8", 8), ("1/16", 14)])
def test_a_lower_rate_fits_more_devices_on_one_antenna(rate, count):
    link = replace(LONE, code_rate=rate)
    devices = drawn(link, count)
    assert delivered(link, received(link, devices, 15), devices) == count


def test_a_device_is_heard_30_db_below_another_on_the_same_antenna():
    for seed in range(3):
        loud, faint = drawn(LONE, 2, seed=seed)
        devices = [loud, Device(1, tuple(replace(path, gain=path.gain / 10**1.5) for path in faint.paths))]
        assert delivered(LONE, received(LONE, devices, 40), devices) == 2


def test_soft_data_find_a_path_that_was_missed():
    link = replace(LONE, code_rate="1/8")
    paths = Path(0, 100, 0.8, (0, 0)), Path(3 / link.sample_rate, 100, 0.6j, (0, 0))
    counts = np.zeros(2)
    for seed in range(6):
        samples = received(link, [Device(0, paths)], -4.5, seed)
        counts += [delivered(link, samples, [Device(0, paths[:1])], way) for way in (decode_frame, decode_and_refine)]
    assert counts[0] <= 2 and counts[1] >= 5


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_the_scale_does_not_matter(factor):
    devices = drawn(NARROWBAND, 3)
    scaled = [Device(d.id, tuple(replace(p, gain=p.gain * factor) for p in d.paths)) for d in devices]
    assert delivered(NARROWBAND, received(NARROWBAND, devices) * factor, scaled) == 3


def test_what_is_not_there_is_not_decoded():
    devices = drawn(NARROWBAND, 3)
    samples = received(NARROWBAND, devices[:1], 15)
    late = Device(1, (replace(devices[1].paths[0], delay_s=0.005),))
    faint = Device(2, (replace(devices[2].paths[0], gain=1e-9),))
    assert delivered(NARROWBAND, samples, devices) == delivered(NARROWBAND, samples, [devices[0], late, faint]) == 1
    assert not delivered(NARROWBAND, 0 * samples, devices)


def test_the_block_gives_each_device_its_packet():
    link = replace(SMALL, code_rate="1/4")
    score = total_score(through(detections(link, 2, "pursuit", snr_db=-10), PacketDecoder(link)))
    assert score.packets_received == score.packets_sent == 6


def beam_of(link, samples):
    return samples.reshape(link.doppler_bins, -1)[:, link.cyclic_prefix :] / link.pilot_cells**0.5


@pytest.mark.parametrize("knows_some", [False, True])
def test_the_beam_equaliser_is_a_wiener_filter_for_each_symbol(knows_some):
    link, rng = replace(LONE, max_doppler_hz=45e3), np.random.default_rng(0)
    paths = Path(0.4 / 240e3, 4e4, 0.8j, (0, 0), 900), Path(3.7 / 240e3, 4e4 + 60, 0.5, (0, 0), 900)
    device, weights = Device(3, paths), rng.uniform(0.5, 1, 31).astype(np.float32)
    beam = beam_of(link, received(link, [device], 8))
    means, variance = 0.6 * cells_of(link, device) * knows_some, 0.16 if knows_some else 1
    equaliser = BeamEqualiser(link, beam[None], [device], weights)
    (cells,), (noises,) = equaliser.estimate(means[None], np.full((1, 38), variance, np.float32))

    times = 8 + 72 * np.arange(31)[:, None] + np.arange(64)
    common, middle = doppler_phase(link, paths[0], times), np.s_[:, [42]]
    response = weights[:, None] * sum(
        path.gain
        * np.exp(1j * (doppler_phase(link, path, times) - common)[middle])
        * pulse.delay_response(0.25, 64, path.delay_s * 240e3)
        for path in paths
    )
    heard = np.fft.fft(weights[:, None] * beam * np.exp(-1j * common), norm="ortho") * link.pilot_cells**0.5
    pilot, prior = (
        np.fft.fft(beam_of(link, modulate(link, device_grid(link, 3, data))), norm="ortho") * link.pilot_cells
        for data in (None, means)
    )
    noise = np.mean(np.abs(np.fft.ifft(heard - response * pilot, norm="ortho")[:, :20]) ** 2)
    gain = response.conj() / (variance * np.abs(response) ** 2 + noise)
    scores = np.fft.ifft(gain * (heard - response * prior), norm="ortho")[:, 20:58]
    expected = means + np.fft.fft(scores.T, norm="ortho") / np.mean(gain * response).real
    np.testing.assert_allclose(cells, expected, atol=2e-3)
    assert noises.mean() == pytest.approx(np.mean(np.abs(cells - cells_of(link, device)) ** 2), rel=0.25)


@pytest.mark.parametrize("spread_hz", [10, 1000], ids=["one Doppler", "several"])
def test_a_beam_decodes_as_well_as_a_frame_of_one_antenna(spread_hz):
    link, world = replace(LONE, max_doppler_hz=1000), replace(BETWEEN, doppler_spread_hz=spread_hz)
    counts = np.zeros(2)
    for seed in range(30):
        (device,) = drawn(link, 1, world, seed)
        samples = received(link, [device], 2.2, seed)
        payload = decode_beam(link, 0, beam_of(link, samples), device.paths).payload
        assert payload in (None, payload_of(link, device))
        counts += payload is not None, delivered(link, samples, [device], precise=True)
    assert 5 < counts[1] < 30 and counts[0] >= counts[1] - 2
    assert decode_beam(link, 0, beam_of(link, samples), []) is None
    with pytest.raises(InputError, match="a beam of this link has shape"):
        decode_beam(link, 0, samples, device.paths)


def test_devices_in_beams_of_their_own_never_reach_the_joint_equaliser(monkeypatch):
    directions = (-0.5, -0.4), (0.4, -0.5), (0.1, 0.5)
    devices = [
        Device(device.id, tuple(replace(path, direction=direction) for path in device.paths))
        for device, direction in zip(drawn(NARROWBAND, 3), directions, strict=True)
    ]
    monkeypatch.delattr(Equaliser, "estimate")
    assert delivered(NARROWBAND, received(NARROWBAND, devices, 10), devices) == 3


def test_clean_data_that_are_no_packet_skip_the_soft_decoder_and_are_still_cancelled(monkeypatch):
    (loud, faint), rng = drawn(LONE, 2), np.random.default_rng(0)
    faint = Device(1, tuple(replace(path, gain=path.gain / 10) for path in faint.paths))
    data = np.exp(0.5j * np.pi * (rng.integers(4, size=(38, 31)) + 0.5))
    foreign = propagate(LONE, [(modulate(LONE, device_grid(LONE, 0, data)), loud.paths)])[: LONE.frame_samples]
    samples = received(LONE, [faint], 35) + foreign * LONE.pilot_cells**0.5
    assert delivered(LONE, samples, [loud, faint]) == 1
    monkeypatch.delattr(Trellis, "means")
    (result,) = decode_frame(LONE, grid_of(LONE, samples), [loud]).values()
    assert result.payload is None and np.mean(np.abs(result.means - data) ** 2) < 0.01


def test_cells_that_only_seem_clean_after_soft_feedback_are_not_given_up():
    device, rng = Device(0), np.random.default_rng(0)
    cells = cells_of(LONE, device)[None]
    noisy = cells + complex_noise(rng, cells.shape, 0.85)
    rounds = iter([(noisy, 0.85), (noisy, 0.05), (cells, 0.05)])

    class Overconfident:
        best_snrs = np.array([1e3])

        def estimate(self, means, variances, tolerance):
            estimate, noise = next(rounds)
            return estimate.copy(), np.full(variances.shape, noise, np.float32)

    turbo = TurboDecoder(LONE, [0])
    turbo.run(Overconfident())
    assert turbo.results[0].payload == payload_of(LONE, device) and next(rounds, None) is None


def test_noisy_data_that_are_weaker_than_their_pilot_still_reach_the_soft_decoder():
    device, rng = Device(0, (Path(0, 0, 1, (0, 0)),)), np.random.default_rng(0)
    cells = cells_of(LONE, device)
    data = 0.7 * cells + complex_noise(rng, cells.shape, 0.45)  # of unit power, as clean cells would be
    samples = modulate(LONE, device_grid(LONE, 0, data)) * LONE.pilot_cells**0.5
    samples += complex_noise(rng, samples.shape, 0.03)
    result = decode_beam(LONE, 0, beam_of(LONE, samples), device.paths)
    sliced = (np.sign(data.real) + 1j * np.sign(data.imag)) / 2**0.5
    assert result.payload is None and energy(result.means - cells) < 0.95 * energy(sliced - cells)
