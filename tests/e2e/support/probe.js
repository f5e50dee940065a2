// Runs in the page before its own scripts: a microphone that sings, and an ear.

window.installProbe = (hertz, amplitude) => {
  window.requested = [];
  let context;
  const audioContext = () => (context ??= new AudioContext({ sampleRate: 48_000 }));
  const open = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
  navigator.mediaDevices.getUserMedia = async (constraints) => {
    window.requested.push(constraints);
    // The real call comes first, so that permissions work as they do for a person.
    const real = await open(constraints);
    real.getAudioTracks().forEach((track) => track.stop());
    const destination = audioContext().createMediaStreamDestination();
    const oscillator = new OscillatorNode(context, { frequency: hertz });
    oscillator.connect(new GainNode(context, { gain: amplitude })).connect(destination);
    oscillator.start();
    return new MediaStream([...(constraints.audio ? destination.stream.getTracks() : []), ...real.getVideoTracks()]);
  };

  // Only what a media element plays counts as heard.
  const ears = new Map();
  const play = HTMLMediaElement.prototype.play;
  HTMLMediaElement.prototype.play = function () {
    if (this.srcObject?.getAudioTracks().length && !ears.has(this)) {
      const analyser = new AnalyserNode(audioContext(), { fftSize: 16_384 });
      const source = context.createMediaStreamSource(this.srcObject);
      source.connect(analyser);
      ears.set(this, { analyser, source });
    }
    return play.call(this);
  };
  window.sound = () => {
    const mix = new Float32Array(16_384);
    for (const [, { analyser }] of [...ears].filter(([element]) => element.srcObject && !element.paused)) {
      const samples = new Float32Array(mix.length);
      analyser.getFloatTimeDomainData(samples);
      samples.forEach((sample, index) => (mix[index] += sample));
    }
    return JSON.stringify(Array.from(mix.filter((_, index) => index % 3 === 0), (sample) => Math.round(sample * 1e4) / 1e4));
  };

  window.sockets = [];
  window.heard = [];
  window.WebSocket = class extends WebSocket {
    constructor(...args) {
      super(...args);
      window.sockets.push(this);
      this.addEventListener('message', ({ data }) => window.heard.push(data));
    }
  };
};
