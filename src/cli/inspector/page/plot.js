import { byId, formatNumber, setText } from './text.js';

const WIDTH = 590;
const HEIGHT = 100;
const STEP = 10;

/** Draws one rate for each second, the latest at the right. */
export function drawPlot(rates) {
  const top = roundUp(Math.max(1, ...rates));
  const left = WIDTH - STEP * (rates.length - 1);
  const points = rates.map((rate, index) => `${left + STEP * index},${HEIGHT * (1 - rate / top)}`).join(' ');
  const plot = byId('plot');
  plot.querySelector('polyline').setAttribute('points', points);
  plot.querySelector('polygon').setAttribute('points', `${left},${HEIGHT} ${points} ${WIDTH},${HEIGHT}`);
  setText(byId('scale'), `0 to ${formatNumber(top)} msg/s`);
}

function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * [1, 1.5, 2, 3, 4, 6, 8, 10].find((step) => unit * step >= value);
}
