"""The model's update from posteriors: new and lost paths, delays, covariances and Doppler spectra."""
